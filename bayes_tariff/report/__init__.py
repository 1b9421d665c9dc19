"""Results for people: figures, HTML pages and the Excel workbook."""
