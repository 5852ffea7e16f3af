"""The one SQL checker. A query passes once through tree/, resolve/, rules/ and, if it is protected, rewrite/."""
