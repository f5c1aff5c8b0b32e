-- Macros that turn times into microseconds since 1970. Unreadable text becomes NULL.

-- Unix time in seconds, milli-, micro- or nanoseconds. Between 1990 and 2100 the size of the
-- number tells which.
CREATE MACRO from_epoch(x) AS CASE
    WHEN x BETWEEN 6.3e8 AND 4.1e9 THEN round(x * 1e6)
    WHEN x BETWEEN 6.3e11 AND 4.1e12 THEN round(x * 1e3)
    WHEN x BETWEEN 6.3e14 AND 4.1e15 THEN round(x)
    WHEN x BETWEEN 6.3e17 AND 4.1e18 THEN round(x / 1e3)
END;

CREATE MACRO is_iso(cell) AS regexp_full_match(
    cell, '\d{4}-\d\d-\d\d([T ]\d\d:\d\d:\d\d(\.\d+)?(Z|[+-]\d\d(:?\d\d)?)?)?'
);

CREATE MACRO iso_has_zone(cell) AS regexp_matches(cell, ':.*[Z+-]');

-- Times that state no zone are in the connection's TimeZone.
CREATE MACRO from_iso(cell) AS epoch_us(try_cast(cell AS TIMESTAMPTZ))::DOUBLE;

-- A whole number without its thousands separators or its .0. Other text stays as it is.
CREATE MACRO bare_digits(cell) AS [cell].apply(lambda text: CASE
    WHEN regexp_full_match(text, '\d{1,3}([,. '']\d{3}){2,}') THEN translate(text, ',. ''', '')
    ELSE regexp_replace(text, '^(\d+)\.0$', '\1')
END)[1];

-- 20240131, with or without the hour, the minute, the second and the millisecond.
CREATE MACRO from_compact(digits) AS CASE
    WHEN regexp_full_match(digits, '(199\d|20\d\d)\d{4}((\d\d){0,3}|\d{9})')
    THEN epoch_us(try_strptime(rpad(digits, 17, '0'), '%Y%m%d%H%M%S%g')::TIMESTAMPTZ)::DOUBLE
END;

-- A spreadsheet's days since the end of 1899, to the second.
CREATE MACRO from_serial(x) AS CASE WHEN x BETWEEN 61 AND 2958465 THEN
    epoch_us(make_timestamp(round((x - 25569) * 86400)::BIGINT * 1000000)::TIMESTAMPTZ)::DOUBLE
END;

-- 20240131T140500 with separators, and Wed Jan 31 14:05:00 2024 with its year before the time.
CREATE MACRO date_then_clock(cell) AS regexp_replace(
    regexp_replace(cell, '^(\d{4})(\d\d)(\d\d)[T ](\d\d):?(\d\d):?(\d\d)', '\1-\2-\3 \4:\5:\6'),
    '^\w{3} (\w{3}) +(\d\d?) (\d\d:.*) (\d{4})$', '\1 \2 \4 \3'
);

-- The date, time of day, AM or PM, and zone of any other spelling. A weekday is passed over.
CREATE MACRO time_parts(cell) AS regexp_extract(
    date_then_clock(replace(cell, chr(8239), ' ')),
    '(?i)^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?'
    || '(\d{1,4}[-/. ]+(?:\d{1,2}|[a-z]{3,9})[-/., ]+\d{1,4}|[a-z]{3,9}\.? \d{1,2},? \d{4})'
    || '(?:[T,: ]+(\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?) ?([AP]M\b)? ?(\S*))?$',
    ['day', 'clock', 'half', 'zone']
);

-- A date such as 01/02/2024, which `date_order` settles.
CREATE MACRO is_ambiguous_date(day) AS regexp_full_match(day, '\d{1,2}[-/. ]+\d{1,2}[-/. ]+\d+');

-- %Y would also read a year of two digits, so the place of four digits chooses the formats.
CREATE MACRO as_date(day, date_order) AS [regexp_replace(day, '[-/., ]+', ' ', 'g')].apply(
    lambda words: CASE
        WHEN regexp_matches(words, '^\d{4} ')
            THEN try_strptime(words, ['%Y %m %d', '%Y %b %d', '%Y %B %d'])
        WHEN regexp_matches(words, ' \d{4}$') THEN CASE
            WHEN NOT is_ambiguous_date(words)
                THEN try_strptime(words, ['%d %b %Y', '%d %B %Y', '%b %d %Y', '%B %d %Y'])
            WHEN date_order = 'dmy' THEN try_strptime(words, '%d %m %Y')
            WHEN date_order = 'mdy' THEN try_strptime(words, '%m %d %Y')
        END
        WHEN date_order = 'ymd' THEN try_strptime(words, ['%y %m %d', '%y %b %d'])
        WHEN date_order = 'dmy' THEN try_strptime(words, ['%d %m %y', '%d %b %y'])
        WHEN date_order = 'mdy' THEN try_strptime(words, ['%m %d %y', '%d %b %y'])
    END
)[1]::DATE;

-- A time of day, to the microsecond. The cast reads 24:00, which strptime does not.
CREATE MACRO as_clock(clock, half) AS CASE
    WHEN clock = '' THEN TIME '00:00'
    WHEN half = '' THEN try_cast(replace(clock, ',', '.') AS TIME)
    ELSE try_strptime(
        regexp_replace(clock, '[.,](\d{1,6})\d*', '.\1') || ' ' || half,
        ['%I:%M %p', '%I:%M:%S %p', '%I:%M:%S.%f %p']
    )::TIME
END;

-- The date and time of day among a cell's `time_parts`, in ISO 8601.
CREATE MACRO iso_wall(part, date_order) AS
    (as_date(part['day'], date_order) + as_clock(part['clock'], part['half']))::VARCHAR;

-- Abbreviations that stand for several zones, such as CST, IST and BST, are not accepted.
CREATE MACRO iso_zone(zone) AS CASE
    WHEN zone = '' THEN ''
    WHEN regexp_full_match(zone, '(UTC|GMT)?[+-]\d\d(:?\d\d)?') THEN ltrim(zone, 'UTCGM')
    ELSE MAP {
        'Z': '+00', 'UTC': '+00', 'GMT': '+00', 'CET': '+01', 'CEST': '+02', 'JST': '+09',
        'EST': '-05', 'EDT': '-04', 'MST': '-07', 'MDT': '-06', 'PST': '-08', 'PDT': '-07'
    }[upper(zone)]
END;

-- A time with its zone left out, and so as the clock on the wall showed it.
CREATE MACRO wall_time(cell, date_order) AS from_iso(CASE
    WHEN is_iso(cell) THEN regexp_replace(cell, '(:\d\d(?:\.\d+)?)(?:Z|[+-][\d:]+)$', '\1')
    ELSE [time_parts(tidy(cell))].apply(lambda part: iso_wall(part, date_order))[1]
END);

-- Named zones get a cast of their own: before DuckDB 2.0, a cast keeps a name for the next row.
CREATE MACRO in_zone(wall, zone) AS CASE
    WHEN regexp_full_match(zone, '[A-Za-z]+/[A-Za-z_/-]+') THEN from_iso(wall || ' ' || zone)
    ELSE from_iso(wall || iso_zone(zone))
END;

CREATE MACRO as_time(cell, date_order) AS CASE
    WHEN is_iso(cell) THEN from_iso(cell)
    ELSE [time_parts(tidy(cell))].apply(lambda part: in_zone(iso_wall(part, date_order), part.zone))[1]
END;
