-- Gives each row its page's first row and time, and its slot on that page from 0.
SELECT
    * REPLACE (min(time) OVER whole_page AS time),
    min(source_row) OVER whole_page AS page_row,
    row_number() OVER page_order - 1 AS slot,
    coalesce({{place}} = lag({{place}}) OVER page_order, false) AS same_place
FROM {{rows}}
WINDOW
    page_order AS (PARTITION BY {{key}} ORDER BY {{place}}, source_row),
    whole_page AS (
        PARTITION BY {{key}} ORDER BY {{place}}, source_row
        ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING
    )
