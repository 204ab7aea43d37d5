"""The one table reader: CSV in its dialects, workbooks, JSON and GeoJSON."""
