-- About one stored row in `every`, the same on every run.
SELECT rowid AS position, {{columns}} FROM store.events WHERE hash(rowid) % {{every}} = 0
ORDER BY position
