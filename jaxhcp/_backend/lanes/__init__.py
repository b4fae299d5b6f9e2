"""Running one member's program on several members at once, each in a lane of the CPU's vectors.

`vmap` puts the batch axis first and calls a library for each small matrix. Here that axis is the
last, and nothing calls a library, so a solve compiles to a few kernels of vector instructions.
An array is wide if it has that extra axis, and narrow if all members share it.
"""

from .flow import LANES, can_run_in_lanes, run_in_lanes

__all__ = ["LANES", "can_run_in_lanes", "run_in_lanes"]
