-- Each resource's clicks and impressions, in consecutive parts of equally many rows.
SELECT {{resource}} AS whose, rowid * {{parts}} // {{rows}} AS part, sum(click), sum({{weight}})
FROM events
GROUP BY ALL
