//! The `webcachefs` command.

/// glibc's allocator mixes all sizes on a page, so a few small things that live long would keep
/// every page that evicted entries had. jemalloc keeps the sizes apart.
#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// One arena and small caches, so that what one of hundreds of threads frees is of use to the others.
/// Huge pages would fill in what has been given back, and `cache_oblivious` adds a page to each large body.
// SAFETY: jemalloc reads this name as a pointer to a C string.
#[unsafe(export_name = "_rjem_malloc_conf")]
static OPTIONS: &u8 =
    &c"narenas:1,tcache_max:4096,tcache_ncached_max:0-4096:16,thp:never,cache_oblivious:false"
        .to_bytes_with_nul()[0];

fn main() -> std::process::ExitCode {
    webcachefs::run_command()
}
