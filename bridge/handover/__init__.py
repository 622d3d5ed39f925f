"""What goes to those who build a ring: floor coordinates, and a sheet for each kind of magnet."""
