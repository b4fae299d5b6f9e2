#!/bin/sh
# Install Debian's PETSc if this user can. The benchmark runs without it, and says so.
packages="python3-petsc4py python3-petsc4py-real python3-scipy"
dpkg -s $packages >/dev/null 2>&1 && exit 0
if command -v apt-get >/dev/null && [ "$(id -u)" = 0 ]; then
    apt-get update -qq && apt-get install -y -qq $packages
else
    echo "To compare with PETSc, install these Debian packages: $packages"
fi
