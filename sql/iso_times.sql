-- Whether a text column holds only ISO 8601 times, and whether all or any of them state a zone,
-- and whether all end in that of UTC.
SELECT
    bool_and(is_iso(cell)), bool_and(iso_has_zone(cell)), bool_or(iso_has_zone(cell)),
    bool_and(regexp_matches(cell, '(Z|UTC|GMT|\+00(:?00)?)$'))
FROM (SELECT {{text}} AS cell FROM {{view}} WHERE fault IS NULL)
