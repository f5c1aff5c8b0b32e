-- How a text column spells its times: one row for each kind, and for each date whose day and
-- month could be swapped, with that date's reading in every order.
WITH cells AS (
    SELECT
        source_row,
        {{text}} AS cell,
        CASE
            WHEN is_iso(cell) THEN {day: '', zoned: iso_has_zone(cell), kind: 'date'}
            WHEN regexp_full_match(cell, '[+-]?[\d.,]+([eE][+-]?\d+)?')
                AND NOT is_ambiguous_date(cell) AND time_parts(cell).day = ''
                THEN {day: '', zoned: false, kind: 'number'}
            ELSE [time_parts(cell)].apply(lambda part: {
                day: CASE WHEN is_ambiguous_date(part.day) THEN part.day ELSE '' END,
                zoned: part.zone <> '',
                kind: CASE WHEN part.day = '' THEN 'other' ELSE 'date' END
            })[1]
        END AS spelling
    FROM {{view}}
    WHERE fault IS NULL AND cell IS NOT NULL
), kinds AS (
    SELECT
        spelling.kind AS kind, spelling.zoned AS zoned, spelling.day AS day,
        count(*) AS rows, min(source_row) AS first_row
    FROM cells
    GROUP BY ALL
)
SELECT
    kind, zoned, day, rows, first_row,
    {dmy: as_date(day, 'dmy'), mdy: as_date(day, 'mdy'), ymd: as_date(day, 'ymd')} AS readings
FROM kinds
ORDER BY first_row
