"""Which resolved queries one charge covers. These functions change nothing: they accept or refuse."""
