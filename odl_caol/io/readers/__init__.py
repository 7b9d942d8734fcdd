"""One file a format. Each opens a file's arrays without reading them where it can."""
