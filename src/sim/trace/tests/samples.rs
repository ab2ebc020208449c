//! A template of one line for each log format.

/// A name, a header, a line, and the microseconds that the line gives as its time.
pub const FORMATS: &[(&str, &str, &str, u128)] = &[
    (
        "Common Log Format",
        "",
        r#"@HOST:443 10.0.0.1 - - [02/Mar/2024:10:00:00 +0000] "@METHOD @PATH HTTP/1.1" @STATUS @SIZE "-" "a \" 404 9 b""#,
        0,
    ),
    (
        "Common Log Format",
        "",
        r#"10.0.0.1 @HOST - [02/Mar/2024:10:00:00 +0000] "@METHOD @PATH HTTP/1.1" @STATUS @SIZE "-" "curl""#,
        0,
    ),
    (
        "Common Log Format",
        "",
        r#"::1 - Jo Doe [02/Mar/2024:10:00:00 +0000] "@METHOD http://@HOST@PATH HTTP/1.1" @STATUS @SIZE"#,
        0,
    ),
    (
        "Common Log Format",
        "",
        r#"::1 - - [02/Mar/2024:10:00:00 +0000] "@METHOD @PATH HTTP/2.0" @STATUS @SIZE "spam.example" "curl" "10.0.0.9" "@HOST""#,
        0,
    ),
    (
        "ingress-nginx",
        "",
        r#"::1 - - [02/Mar/2024:10:00:00 +0000] "@METHOD @PATH HTTP/2.0" @STATUS @SIZE "-" "curl" 91 0.250 [web-@HOST-80] [] 10.1.0.4:80 5 0.2 200 ab12"#,
        250_000,
    ),
    (
        "Traefik",
        "",
        r#"::1 - - [02/Mar/2024:10:00:00 +0000] "@METHOD @PATH HTTP/1.1" @STATUS @SIZE "-" "-" 7 "@HOST@docker" "http://10.1.0.4:80" 250ms"#,
        250_000,
    ),
    (
        "Envoy",
        "",
        r#"[2024-03-02T10:00:00.310Z] "@METHOD @PATH HTTP/2" @STATUS - 154 @SIZE 250 100 "-" "a b" "id" "@HOST" "10.1.0.4:80""#,
        250_000,
    ),
    (
        "Envoy",
        "",
        r#"[2024-03-02T10:00:00.310Z] "@METHOD @PATH HTTP/1.1" @STATUS - via_upstream - "-" 0 @SIZE 250 4 "-" "curl" "id" "@HOST" "10.1.0.4:80" outbound|80||web - default"#,
        250_000,
    ),
    (
        "HAProxy",
        "",
        r#"10.0.0.1:3317 [02/Mar/2024:10:00:00.655] in~ web/s1 1/0/30/69/250 @STATUS @SIZE - - ---- 1/1/1/1/0 0/0 {a b/1|@HOST} {} "@METHOD @PATH HTTP/1.1""#,
        250_000,
    ),
    (
        "Squid",
        "",
        "1709373600.120    250 10.0.0.1 TCP_MISS/@STATUS @SIZE @METHOD http://@HOST@PATH - HIER_DIRECT/10.1.0.4 text/css",
        250_000,
    ),
    (
        "AWS ALB",
        "",
        r#"h2 2024-03-02T10:00:00.186641Z app/lb/50dc 10.0.0.1:2817 10.1.0.4:80 0.000 0.250 0.000 @STATUS 200 34 @SIZE "@METHOD https://@HOST:443@PATH HTTP/2.0" "curl" - -"#,
        250_000,
    ),
    (
        "AWS ELB",
        "",
        r#"2024-03-02T10:00:00.945958Z lb 10.0.0.1:2817 10.1.0.4:80 0.125 0.125 0 @STATUS 200 0 @SIZE "@METHOD http://@HOST:80@PATH HTTP/1.1" "curl" - -"#,
        250_000,
    ),
    (
        "Amazon S3",
        "",
        r#"79a5 @HOST [02/Mar/2024:10:00:00 +0000] 10.0.0.1 - 3E57 REST.@METHOD.OBJECT k@PATH "@METHOD /k@PATH?X-Amz-Signature=@NUMBER HTTP/1.1" @STATUS - 3 @SIZE 250 9 "-" "a b" - s9lz SigV4"#,
        250_000,
    ),
    (
        "W3C extended log",
        "#Software: IIS\n#Fields: date time cs-method cs-uri-stem cs-uri-query cs-host sc-status sc-bytes cs-bytes time-taken\n",
        "2024-03-02 10:00:00 @METHOD /get f=@PATH @HOST @STATUS @SIZE 77 250",
        250_000,
    ),
    (
        "W3C extended log",
        "#Version: 1.0\n#Fields: date time sc-bytes cs-method cs(Host) cs-uri-stem sc-status cs-uri-query x-edge-result-type x-host-header time-taken sc-content-len\n",
        "2024-03-02\t10:00:00\t9999\t@METHOD\td1.example\t@PATH\t@STATUS\t-\tMiss\t@HOST\t0.250\t@SIZE",
        250_000,
    ),
    (
        "CSV",
        "\"time_micros\",\"c_ip\",\"cs_method\",\"cs_uri\",\"sc_status\",\"cs_bytes\",\"sc_bytes\",\"time_taken_micros\",\"cs_host\"\n",
        r#""1709373600000000","10.0.0.1","@METHOD","@PATH","@STATUS","0","@SIZE","250000","@HOST""#,
        250_000,
    ),
    (
        "logfmt",
        "",
        r#"at=info method=@METHOD path="@PATH" host=@HOST fwd="10.0.0.1" service=250ms status=@STATUS bytes=@SIZE"#,
        250_000,
    ),
    (
        "LTSV",
        "",
        "host:10.0.0.1\tvhost:@HOST\treq:@METHOD @PATH HTTP/1.1\tstatus:@STATUS\tsize:@SIZE",
        0,
    ),
    // Caddy, in its two formats.
    (
        "JSON",
        "",
        r#"{"ts":1709373600.5,"msg":"handled request","request":{"method":"@METHOD","host":"@HOST","uri":"@PATH","headers":{"Accept":["*/*"]}},"bytes_read":0,"duration":0.25,"size":@SIZE,"status":@STATUS}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        "2024/03/02 10:00:00.438\tINFO\thttp.log.access\thandled request\t{\"request\": {\"method\": \"@METHOD\", \"host\": \"@HOST\", \"uri\": \"@PATH\"}, \"size\": @SIZE, \"status\": @STATUS}",
        0,
    ),
    // nginx, without `escape=json`.
    (
        "JSON",
        "",
        r#"{"host":"@HOST","request":"@METHOD @PATH HTTP/1.1","status":"@STATUS","bytes_sent":"9999","body_bytes_sent":"@SIZE","request_time":"0.250","agent":"\x22",}"#,
        250_000,
    ),
    // Traefik, Envoy, CloudFront, Google Cloud, Cloudflare and Fastly.
    (
        "JSON",
        "",
        r#"{"ClientHost":"::1","DownstreamContentSize":@SIZE,"DownstreamStatus":@STATUS,"Duration":250000000,"RequestHost":"@HOST","RequestMethod":"@METHOD","RequestPath":"@PATH"}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"authority":"@HOST","bytes_received":5,"bytes_sent":@SIZE,"duration":250,"method":"@METHOD","path":"@PATH","response_code":@STATUS}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"date":"2024-03-02","time":"10:00:00","sc-bytes":"@SIZE","cs-method":"@METHOD","cs(Host)":"@HOST","cs-uri-stem":"@PATH","cs-uri-query":"-","sc-status":"@STATUS"}"#,
        0,
    ),
    (
        "JSON",
        "",
        r#"{"httpRequest":{"requestMethod":"@METHOD","requestUrl":"https://@HOST@PATH","requestSize":"8","status":@STATUS,"responseSize":"@SIZE","latency":"0.25s"}}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"ClientRequestHost":"@HOST","ClientRequestMethod":"@METHOD","ClientRequestURI":"@PATH","EdgeResponseBytes":@SIZE,"EdgeResponseStatus":@STATUS,"EdgeStartTimestamp":1709373600000000000}"#,
        0,
    ),
    (
        "JSON",
        "",
        r#"{"client_ip":"::1","host":"@HOST","url":"@PATH","request_method":"@METHOD","response_status":@STATUS,"response_body_size":@SIZE}"#,
        0,
    ),
    // Azure Front Door, ECS, and OpenTelemetry.
    (
        "JSON",
        "",
        r#"{"records":[{"operationName":"Microsoft.Cdn/Profiles/AccessLog/Write","properties":{"httpMethod":"@METHOD","requestUri":"https://@HOST:443@PATH","responseBytes":"@SIZE","httpStatusCode":"@STATUS","timeTaken":"0.250"}}]}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"log":{"file":{"path":"/l"}},"host":{"name":"m@NUMBER"},"url":{"original":"@PATH","domain":"@HOST"},"http":{"request":{"method":"@METHOD"},"response":{"status_code":@STATUS,"body":{"bytes":@SIZE}}}}"#,
        0,
    ),
    (
        "JSON",
        "",
        r#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"attributes":[{"key":"url.full","value":{"stringValue":"http://@HOST@PATH"}},{"key":"http.request.method","value":{"stringValue":"@METHOD"}},{"key":"http.response.status_code","value":{"intValue":"@STATUS"}},{"key":"http.response.body.size","value":{"intValue":@SIZE}}]}]}]}]}"#,
        0,
    ),
    // Envoy Gateway, App Engine, and Fastly for Datadog and for Honeycomb.
    (
        "JSON",
        "",
        r#"{":authority":"@HOST","bytes_sent":@SIZE,"duration":250,"method":"@METHOD","response_code":@STATUS,"x-envoy-origin-path":"@PATH"}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"httpRequest":{"status":@STATUS},"protoPayload":{"host":"@HOST","latency":"0.25s","method":"@METHOD","resource":"@PATH","responseSize":"@SIZE","status":@STATUS},"resource":{"type":"gae_app"}}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"service":"s","http":{"request_time_ms":250,"method":"@METHOD","url":"@PATH","status_code":"@STATUS"},"network":{"bytes_written":@SIZE},"host":"@HOST"}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"time":"2024-03-02T10:00:00Z","data":{"request":"@METHOD","host":"@HOST","url":"@PATH","status":"@STATUS","req_body_size":0,"resp_body_size":@SIZE}}"#,
        0,
    ),
    // Azure's Application Gateway in its two versions, App Service, and Blob Storage.
    (
        "JSON",
        "",
        r#"{"operationName":"ApplicationGatewayAccess","properties":{"httpMethod":"@METHOD","requestUri":"@PATH","requestQuery":"X-AzureApplicationGateway-CACHE-HIT=0&SERVER-ROUTED=10.1.0.@NUMBER&X-AzureApplicationGateway-LOG-ID=@NUMBER&SERVER-STATUS=@STATUS","httpStatus":@STATUS,"sentBytes":@SIZE,"timeTaken":250,"host":"back.example","originalHost":"@HOST"}}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"operationName":"ApplicationGatewayAccess","properties":{"httpMethod":"@METHOD","originalRequestUriWithArgs":"@PATH","requestUri":"/","requestQuery":"","httpStatus":@STATUS,"sentBytes":@SIZE,"timeTaken":2.0,"originalHost":"@HOST"}}"#,
        2_000_000,
    ),
    (
        "JSON",
        "",
        r#"{"category":"AppServiceHTTPLogs","properties":"{\"CsMethod\":\"@METHOD\",\"CsHost\":\"@HOST\",\"CsUriStem\":\"@PATH\",\"CsUriQuery\":\"X-ARR-LOG-ID=@NUMBER\",\"ScStatus\":@STATUS,\"ScBytes\":@SIZE,\"TimeTaken\":250}"}"#,
        250_000,
    ),
    (
        "JSON",
        "",
        r#"{"operationName":"@METHOD","statusCode":@STATUS,"durationMs":250,"uri":"https://@HOST:443@PATH","properties":{"requestBodySize":0,"responseBodySize":@SIZE}}"#,
        250_000,
    ),
    (
        "W3C extended log",
        "#Fields: cs-method cs-uri-stem cs-uri-query cs-host sc-status sc-bytes\n",
        "@METHOD /get f=@PATH&X-ARR-CACHE-HIT=0&X-ARR-LOG-ID=@NUMBER&SERVER-STATUS=@STATUS @HOST @STATUS @SIZE",
        0,
    ),
    // Filebeat's modules for web servers, and OpenTelemetry with a map as its body.
    (
        "JSON",
        "",
        r#"{"destination":{"domain":"@HOST"},"url":{"original":"@PATH"},"http":{"request":{"method":"@METHOD"},"response":{"status_code":@STATUS,"body":{"bytes":@SIZE}}}}"#,
        0,
    ),
    (
        "JSON",
        "",
        r#"{"resourceLogs":[{"scopeLogs":[{"logRecords":[{"body":{"kvlistValue":{"values":[{"key":"http.target","value":{"stringValue":"@PATH"}},{"key":"net.host.name","value":{"stringValue":"@HOST"}},{"key":"http.method","value":{"stringValue":"@METHOD"}},{"key":"status","value":{"intValue":"@STATUS"}},{"key":"size","value":{"doubleValue":@SIZE}}]}}}]}]}]}"#,
        0,
    ),
    (
        "HAR",
        "",
        r#"{"log":{"pages":[{"id":"p"}],"entries":[{"startedDateTime":"2024-03-02T10:00:00Z","time":250,"request":{"method":"@METHOD","url":"https://@HOST@PATH#@NUMBER","bodySize":4},"response":{"status":@STATUS,"bodySize":-1,"content":{"size":@SIZE,"text":"\ud800"}}}]}}"#,
        250_000,
    ),
];
