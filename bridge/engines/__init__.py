"""Starting MAD-X, loading pyAT and Xsuite, and each code's conventions.

Readers, exporters and drivers all take these from here.
"""
