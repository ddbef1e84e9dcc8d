//! The memory controller of a process's control group, in either version.

use std::fs;
use std::path::{Path, PathBuf};

use heapwarden_report::Limit;

/// Version 1 writes "no limit" as a number above this.
const NO_LIMIT: u64 = 1 << 60;

#[derive(PartialEq, Eq)]
struct Names {
    limit: &'static str,
    usage: &'static str,
    /// Lines of `memory.stat`: the page cache, which the kernel drops before it kills.
    cache: [&'static str; 2],
    events: &'static str,
}

const VERSION_1: Names = Names {
    limit: "memory.limit_in_bytes",
    usage: "memory.usage_in_bytes",
    cache: ["total_active_file", "total_inactive_file"],
    events: "memory.oom_control",
};
const VERSION_2: Names = Names {
    limit: "memory.max",
    usage: "memory.current",
    cache: ["active_file", "inactive_file"],
    events: "memory.events",
};

#[derive(Clone, PartialEq, Eq)]
pub struct Cgroup {
    /// Its own first, then its ancestors'. In a container only the one at the mount point may exist.
    folders: Vec<PathBuf>,
    names: &'static Names,
}

impl Cgroup {
    pub fn of(pid: u32) -> Option<Self> {
        Self::under(Path::new("/sys/fs/cgroup"), &fs::read_to_string(format!("/proc/{pid}/cgroup")).ok()?)
    }

    fn under(mount: &Path, memberships: &str) -> Option<Self> {
        let group = |controller| {
            let mut lines = memberships.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
            lines.find(|(controllers, _)| controllers.split(',').any(|name| name == controller)).map(|line| line.1)
        };
        let (mount, group, names) = match group("memory") {
            Some(group) => (mount.join("memory"), group, &VERSION_1),
            None => (mount.to_owned(), group("")?, &VERSION_2),
        };
        let lineage = Path::new(group.trim_start_matches('/')).ancestors().map(|group| mount.join(group));
        Some(Self { folders: lineage.filter(|folder| folder.join(names.usage).exists()).collect(), names })
    }

    /// Of its own and its ancestors' limits, the one with the least room left.
    pub fn limit(&self) -> Option<Limit> {
        let limit_of = |folder: &PathBuf| {
            let number = |name| fs::read_to_string(folder.join(name)).ok()?.trim().parse::<u64>().ok();
            let bytes = number(self.names.limit).filter(|&bytes| bytes < NO_LIMIT)?;
            let statistics = fs::read_to_string(folder.join("memory.stat")).unwrap_or_default();
            let cache = self.names.cache.iter().filter_map(|name| field(&statistics, name)).sum();
            Some(Limit { bytes, used: number(self.names.usage)?.saturating_sub(cache), ..Limit::default() })
        };
        self.folders.iter().filter_map(limit_of).min_by_key(|limit| limit.bytes.saturating_sub(limit.used))
    }

    /// How many of its processes the OOM killer has ended.
    pub fn oom_kills(&self) -> Option<u64> {
        field(&fs::read_to_string(self.folders.first()?.join(self.names.events)).ok()?, "oom_kill")
    }
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit, its use and the kills.
    fn read(memberships: &str, files: &[(&str, &str)]) -> (Option<(u64, u64)>, Option<u64>) {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let group = Cgroup::under(mount.path(), memberships).unwrap();
        (group.limit().map(|limit| (limit.bytes, limit.used)), group.oom_kills())
    }

    #[test]
    fn the_limit_with_the_least_room_counts_without_the_page_cache() {
        let files = [
            ("a/memory.max", "900\n"),
            ("a/memory.current", "890\n"),
            ("a/memory.stat", "anon 5\ninactive_file 30\nactive_file 10\n"),
            ("a/b:c/memory.max", "500\n"),
            ("a/b:c/memory.current", "100\n"),
            ("a/b:c/memory.events", "oom 7\noom_kill 2\noom_group_kill 0\n"),
        ];
        assert_eq!(read("0::/a/b:c\n", &files), (Some((900, 850)), Some(2)));
        assert_eq!(read("0::/hidden\n", &[("memory.max", "max\n"), ("memory.current", "1\n")]), (None, None));
    }

    #[test]
    fn version_1_goes_by_the_memory_controller_and_a_container_by_the_mount_point() {
        let files = |limit| {
            let kills = ("memory/memory.oom_control", "oom_kill_disable 0\noom_kill 3\n");
            [("memory/memory.limit_in_bytes", limit), ("memory/memory.usage_in_bytes", "70\n"), kills]
        };
        let memberships = "5:cpu:/other\n4:blkio,memory:/docker/1\n0::/\n";
        assert_eq!(read(memberships, &files("800\n")), (Some((800, 70)), Some(3)));
        assert_eq!(read(memberships, &files("9223372036854771712\n")), (None, Some(3)));
    }
}
