struct Page { 1: i32 status, 2: string error, 3: binary body }
service WebCache { Page get(1: string url) }
