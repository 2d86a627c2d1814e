"""From files and frames to observations and sites. One file a format, or a stage of reading."""
