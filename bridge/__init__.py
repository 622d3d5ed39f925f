from mathieu_bridge._version import __version__
