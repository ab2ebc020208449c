struct page { int status; string error<>; opaque body<>; };
program WEBCACHE { version WEBCACHE_V1 { page HTTPGET(string) = 1; } = 1; } = 0x20574346;
