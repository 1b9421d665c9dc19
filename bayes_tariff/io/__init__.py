"""Any file or frame as a header and chunks of cells, and cells as numbers, dates or labels."""
