"""Read any file or frame as a header and chunks of cells; read cells as numbers, dates or labels."""
