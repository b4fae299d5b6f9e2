"""Text as people save it."""

import codecs


def decode(content: bytes) -> str:
    """With plain line ends, spaces and minus signs. The code page matters only to labels."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    else:
        encoding = "utf-8-sig"
    # Old DOS programs end a file with Ctrl-Z.
    text = content.decode(encoding, errors="replace").rstrip("\x1a")
    for odd, plain in (("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\u2212", "-")):
        text = text.replace(odd, plain)
    return text
