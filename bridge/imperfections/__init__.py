"""The errors of a built ring: how they are drawn, and the steps that correct them."""
