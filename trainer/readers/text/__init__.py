"""From bytes to lines, cells, a header and a `Table`."""
