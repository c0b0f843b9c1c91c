"""One module for each format. Each has `read(files, options) -> list[Draft]`."""
