"""pyAT, and the files of MATLAB's AT."""
