"""The commands that compute a result, check it in the engines and write a folder of files."""
