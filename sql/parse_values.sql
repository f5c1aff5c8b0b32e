-- Macros that turn text, as people save it, into values. Unreadable text becomes NULL.
-- `[x].apply(lambda v: ...)[1]` names an intermediate value, so that it is computed once.

-- Text without padding and with composed accents. Empty text is missing.
CREATE MACRO tidy(cell) AS CASE
    WHEN strlen(cell) = length(cell) AND ascii(cell) > 32 AND ascii(cell[-1]) > 32
        AND NOT contains(cell, chr(0)) THEN cell
    ELSE nullif(nfc_normalize(trim(
        replace(replace(cell, chr(0), ''), chr(160), ' '),
        ' ' || chr(9) || chr(13) || chr(10) || chr(12288) || chr(8203) || chr(65279)
    )), '')
END;

-- A floating-point id as text. pandas turns the id 7 into 7.0 when a column has a gap.
CREATE MACRO float_text(x) AS CASE
    WHEN isnan(x) THEN NULL
    WHEN x = trunc(x) AND abs(x) < 1e18 THEN x::BIGINT::VARCHAR
    ELSE x::VARCHAR
END;

-- A name that is a number, without the zeros that end its decimals.
CREATE MACRO number_name(name) AS regexp_replace(name, '^(-?\d+)(?:(\.\d*[1-9])0*|\.0*)$', '\1\2');

-- Bytes as text. Sixteen that are no text are a UUID.
CREATE MACRO blob_text(bytes) AS coalesce(
    try(decode(bytes)),
    CASE WHEN octet_length(bytes) = 16 THEN hex(bytes)::UUID::VARCHAR ELSE bytes::VARCHAR END
);

-- The ways in which exports write "no value" among numbers.
CREATE MACRO is_blank(cell) AS coalesce(lower(tidy(cell)) IN (
    'na', 'n/a', 'nan', '-nan', 'null', 'none', 'nil', '<na>', '#n/a', '\n', '-', '?', '.'
), true);

-- A number in ASCII digits, without its currency sign.
CREATE MACRO bare_number(cell) AS regexp_replace(
    translate(tidy(cell), '０１２３４５６７８９．，％－−’' || chr(8239) || chr(8201), '0123456789.,%--''  '),
    '^[$€£¥₹] ?| ?[$€£¥₹]$', ''
);

-- Thousands come in threes, so "1,5" has no reading with a decimal point. A percentage
-- shifts the exponent, which gives exactly the double that the plain spelling would.
CREATE MACRO point_number(bare) AS CASE
    WHEN regexp_full_match(
        bare, '[+-]?([1-9]\d{0,2}([, '']\d{3})+|\d*)(\.\d*)?([eE][+-]?\d+| ?%)?'
    ) THEN try_cast(replace(translate(bare, ', ''', ''), '%', 'e-2') AS DOUBLE)
END;

-- A number whose decimal mark is `mark`.
CREATE MACRO as_number(cell, mark) AS coalesce(
    CASE
        WHEN contains(cell, '_') OR contains(cell, '+-') THEN NULL
        WHEN mark = '.' THEN try_cast(cell AS DOUBLE)
        WHEN NOT contains(cell, '.') THEN try_cast(replace(cell, ',', '.') AS DOUBLE)
    END,
    [bare_number(cell)].apply(lambda bare: point_number(
        CASE WHEN mark = '.' THEN bare ELSE translate(bare, '.,', ',.') END
    ))[1]
);

-- A click: 0 or 1 in any spelling. Other numbers are kept, for the row checks to report.
CREATE MACRO as_click(cell) AS CASE
    WHEN cell = '0' THEN 0.0::DOUBLE
    WHEN cell = '1' THEN 1
    WHEN lower(tidy(cell)) IN ('false', 'f', 'no', 'n') THEN 0
    WHEN lower(tidy(cell)) IN ('true', 't', 'yes', 'y') THEN 1
    ELSE coalesce(as_number(cell, '.'), as_number(cell, ','))
END;

-- The items between a list's brackets, as Python, numpy and Postgres print them. Commas separate
-- them if there are any, and otherwise spaces. numpy writes the id 7 as "7." among floats.
CREATE MACRO list_items(items) AS apply(
    regexp_extract_all(items, '"(?:[^"\\]|\\.)*"|''(?:[^''\\]|\\.)*''|' || CASE
        WHEN contains(regexp_replace(items, '"[^"]*"|''[^'']*''', '', 'g'), ',')
        THEN '[^,\s][^,]*' ELSE '\S+'
    END),
    lambda item: CASE
        WHEN item[1] IN ('"', '''') THEN regexp_replace(item[2:-2], '\\(.)', '\1', 'g')
        ELSE regexp_replace(item, '^(\d+)\.$', '\1')
    END
);

-- The names in a cell: a printed list, or names separated by | or ; or a comma.
CREATE MACRO as_names(cell, logged) AS CASE
    WHEN cell = logged THEN [cell]
    WHEN starts_with(cell, '[') AND json_valid(cell)
        THEN json_extract_string(try_cast(cell AS JSON), '$[*]')
    WHEN regexp_full_match(cell, '(?s)(array\()?\[.*\](, dtype=.*)?\)?|\{.*\}|\([^()]*\)') THEN [
        regexp_replace(
            regexp_extract(cell, '(?s)^(?:array\()?.(.*?)[\])}](?:, dtype=.*|\))?$', 1),
            'np\.\w+\((''[^'']*''|[^)]*)\)', '\1', 'g'
        )
    ].apply(lambda items: CASE WHEN items = logged THEN [items] ELSE list_items(items) END)[1]
    ELSE string_split(cell, CASE
        WHEN contains(cell, '|') THEN '|' WHEN contains(cell, ';') THEN ';' ELSE ','
    END)
END;

CREATE MACRO finite(x) AS [x].apply(lambda v: CASE WHEN isfinite(v) THEN v END)[1];
