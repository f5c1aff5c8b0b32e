-- What a text column says about its decimal mark: how many values can be read only with a
-- point, how many only with a comma, and the first that reads differently with each (1,234).
WITH marked AS (
    SELECT source_row, {{column}} AS cell FROM {{view}}
    WHERE fault IS NULL AND regexp_matches({{column}}, '[.,．，]')
), readings AS (
    SELECT
        source_row,
        cell,
        -- Most values are plain, and need not be parsed twice.
        CASE
            WHEN regexp_full_match(cell, '-?(0\.\d+|\d+\.(\d\d?|\d{4,}))') THEN [0, NULL]
            WHEN regexp_full_match(cell, '-?(0,\d+|\d+,(\d\d?|\d{4,}))') THEN [NULL, 0]
            ELSE [as_number(cell, '.'), as_number(cell, ',')]
        END AS reading
    FROM marked
)
SELECT
    count(*) FILTER (reading[1] IS NOT NULL AND reading[2] IS NULL),
    count(*) FILTER (reading[1] IS NULL AND reading[2] IS NOT NULL),
    min(source_row) FILTER (reading[1] <> reading[2]),
    arg_min(cell, source_row) FILTER (reading[1] <> reading[2])
FROM readings
