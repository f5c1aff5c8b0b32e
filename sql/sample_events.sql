-- About one stored row in `every`, the same on every run. Rows with the same `by` stay together.
SELECT position, {{columns}} FROM {{rows}} WHERE hash({{by}}) % {{every}} = 0
ORDER BY position
