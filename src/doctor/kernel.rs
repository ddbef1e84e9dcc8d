//! Optional kernel features, each tried for real, and the limits that matter.

use std::{fs, io, ptr};

use heapwarden_arch::PAGE;

use super::Check;

const MADV_GUARD_INSTALL: i32 = 102;

pub fn name() -> String {
    format!("Linux {}", setting("/proc/sys/kernel/osrelease"))
}

pub fn checks() -> Vec<Check> {
    let mut checks = vec![guard_regions(), watchpoints(), page_aging(), page_merging(), huge_pages(), address_space()];
    checks.extend(debugger());
    let disabled = std::env::var("HEAPWARDEN_DISABLE").ok().filter(|features| !features.is_empty());
    checks.extend(disabled.map(|names| Check::limited("switched off", names, "unset HEAPWARDEN_DISABLE")));
    checks
}

fn setting(path: &str) -> String {
    fs::read_to_string(path).map_or("unknown".to_owned(), |value| value.trim().to_owned())
}

/// Gives `advice` about a page of our own that has been written to.
fn advise(advice: i32) -> io::Result<()> {
    let (protection, flags) = (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
    // SAFETY: the page is mapped here, touched only before the advice, and unmapped here.
    unsafe {
        let page = libc::mmap(ptr::null_mut(), PAGE, protection, flags, -1, 0);
        if page == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        page.cast::<u8>().write_volatile(1);
        let outcome = if libc::madvise(page, PAGE, advice) == 0 { Ok(()) } else { Err(io::Error::last_os_error()) };
        libc::munmap(page, PAGE);
        outcome
    }
}

/// Closes the descriptor that a system call returned.
fn opened(descriptor: libc::c_long) -> io::Result<()> {
    if descriptor < 0 {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: the caller has just opened it, and nothing else knows of it.
    unsafe { libc::close(descriptor as i32) };
    Ok(())
}

fn guard_regions() -> Check {
    const SUBJECT: &str = "guard-regions";
    if advise(MADV_GUARD_INSTALL).is_ok() {
        return Check::good(SUBJECT, "guard pages need no mappings, so --guard all scales");
    }
    let limit = setting("/proc/sys/vm/max_map_count");
    let state = format!("absent: each guarded block takes two of {limit} mappings, and then --guard all samples");
    Check::limited(SUBJECT, state, "use Linux 6.13 or later, or raise the limit: sysctl vm.max_map_count=4000000")
}

fn watchpoints() -> Check {
    const SUBJECT: &str = "watchpoints";
    const BREAKPOINT: u64 = 5;
    const ON_WRITE: u64 = 2;
    const DISABLED_AND_USER_ONLY: u64 = 1 | 1 << 5 | 1 << 6;
    static WATCHED: u64 = 0;
    // `struct perf_event_attr`, a word at a time: type and size, flags, breakpoint type, address and length.
    let mut attributes = [0u64; 16];
    attributes[0] = BREAKPOINT | (size_of_val(&attributes) as u64) << 32;
    attributes[5..9].copy_from_slice(&[DISABLED_AND_USER_ONLY, ON_WRITE << 32, &raw const WATCHED as u64, 8]);
    // SAFETY: the kernel reads only the attributes, whose size they state.
    match opened(unsafe { libc::syscall(libc::SYS_perf_event_open, attributes.as_ptr(), 0, -1, -1, 0) }) {
        Ok(()) => Check::good(SUBJECT, "debug registers can name the writer of a repeating overflow"),
        Err(error) => Check::limited(
            SUBJECT,
            format!("{error}: only guard pages can name a writer"),
            format!(
                "sysctl kernel.perf_event_paranoid=2 (it is {}); in a container, allow perf_event_open",
                setting("/proc/sys/kernel/perf_event_paranoid")
            ),
        ),
    }
}

fn page_aging() -> Check {
    const SUBJECT: &str = "page-aging";
    let has_smaps = fs::read_to_string("/proc/self/smaps").is_ok_and(|smaps| smaps.contains("Referenced:"));
    if has_smaps && advise(libc::MADV_COLD).is_ok() {
        return Check::good(SUBJECT, "unused pages can be told from used ones, so stale memory is found");
    }
    Check::limited(SUBJECT, "absent: `run` cannot prove memory stale", "use Linux 5.4 or later, with /proc mounted")
}

fn page_merging() -> Check {
    const SUBJECT: &str = "page-merging";
    // SAFETY: the name is a C string.
    match opened(unsafe { libc::syscall(libc::SYS_memfd_create, c"probe".as_ptr(), libc::MFD_CLOEXEC) }) {
        Ok(()) => Check::good(SUBJECT, "--merge-pages can merge sparse pages to give memory back"),
        Err(error) => Check::limited(SUBJECT, format!("{error}: sparse pages stay apart"), "allow memfd_create"),
    }
}

fn huge_pages() -> Check {
    const SUBJECT: &str = "huge-pages";
    const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
    if advise(libc::MADV_HUGEPAGE).is_ok() && !setting(SETTING).contains("[never]") {
        return Check::good(SUBJECT, "large heaps can use them");
    }
    Check::limited(SUBJECT, "off: large heaps run somewhat slower", format!("echo madvise > {SETTING}"))
}

fn address_space() -> Check {
    const SUBJECT: &str = "address space";
    let limits = setting("/proc/self/limits");
    let limit = limits.lines().find_map(|line| line.strip_prefix("Max address space")?.split_whitespace().next());
    match limit.and_then(|bytes| bytes.parse().ok()) {
        Some(bytes) => {
            let state =
                format!("limited to {}, which heapwarden's tables share", heapwarden_report::units::size(bytes));
            Check::limited(SUBJECT, state, "ulimit -v unlimited; limit memory with a cgroup instead")
        }
        None if setting("/proc/sys/vm/overcommit_memory") == "2" => {
            Check::limited(SUBJECT, "overcommit is off, so reserved memory counts", "sysctl vm.overcommit_memory=0")
        }
        None => Check::good(SUBJECT, "not limited"),
    }
}

fn debugger() -> Option<Check> {
    let scope = setting("/proc/sys/kernel/yama/ptrace_scope").parse::<u8>().ok().filter(|&scope| scope > 0)?;
    let state = format!("kernel.yama.ptrace_scope is {scope}, so gdb may be refused after --pause");
    Some(Check::limited("debugger", state, "run gdb as root, or sysctl kernel.yama.ptrace_scope=0"))
}
