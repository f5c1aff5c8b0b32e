-- Each row of the input with its roles parsed. A value that cannot be read is NULL.
CREATE {{kind}} parsed AS
SELECT
    *,
    {{resource}} AS resource,
    {{click}} AS click,
    {{reward}} AS reward,
    {{further}}
    {{impressions}} AS impressions,
    {{propensity}} AS propensity,
    {{weight}} AS weight,
    {{time}} AS time,
    {{eligible}} AS eligible
FROM {{view}};

-- An early count, to refuse a column of ids before grouping all of it.
SELECT count(DISTINCT resource)
FROM (SELECT resource FROM parsed WHERE fault IS NULL LIMIT 100000);
