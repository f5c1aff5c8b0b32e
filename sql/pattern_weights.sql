-- How much traffic arrives under each pattern of eligible resources.
SELECT {{pattern}} AS chosen, fsum({{weight}}) FROM {{rows}} GROUP BY chosen ORDER BY chosen
