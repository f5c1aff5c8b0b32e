-- One row as it was written, for a message.
SELECT {{values}} FROM {{view}} WHERE source_row = {{row}} LIMIT 1
