//! The memory limit that control groups put on this process: a container's, or a systemd unit's or slice's.

use core::ffi::CStr;

use crate::file::{self, File};
use crate::text::{Text, leading_number};

const LONGEST_PATH: usize = 512;

/// The lowest limit of the process's own group and its ancestors.
pub fn memory_limit() -> Option<u64> {
    limit_under(c"/proc/self/cgroup", b"/sys/fs/cgroup")
}

fn limit_under(memberships: &CStr, mount: &[u8]) -> Option<u64> {
    // Without /proc, a container's own group is still the one at the mount point.
    let (mut version_1, mut version_2) = (Text::<LONGEST_PATH>::new(), Text::<LONGEST_PATH>::new());
    let _ = File::open(memberships).and_then(|file| {
        file.for_each_line(&mut [0; LONGEST_PATH], |line| {
            let mut fields = line.splitn(3, |&byte| byte == b':').skip(1);
            let (Some(controllers), Some(group)) = (fields.next(), fields.next()) else { return };
            if controllers.is_empty() {
                version_2.push(group);
            } else if controllers.split(|&byte| byte == b',').any(|name| name == b"memory") {
                version_1.push(group);
            }
        })
    });
    let places: [(&[u8], _, &[u8]); 3] = [
        (b"", &version_2, b"/memory.max"),
        (b"", &version_2, b"/memory.high"),
        (b"/memory", &version_1, b"/memory.limit_in_bytes"),
    ];
    let limits = places.into_iter().flat_map(|(hierarchy, group, name)| {
        lineage(group.as_bytes()).filter_map(move |group| number_in(&[mount, hierarchy, group, name]))
    });
    limits.min()
}

/// `/a/b`, `/a` and the empty root.
fn lineage(group: &[u8]) -> impl Iterator<Item = &[u8]> {
    core::iter::successors(Some(group), |group| Some(&group[..group.iter().rposition(|&byte| byte == b'/')?]))
}

/// None for `max`.
fn number_in(path_parts: &[&[u8]]) -> Option<u64> {
    let mut path = Text::<{ LONGEST_PATH + 64 }>::new();
    path_parts.iter().for_each(|part| path.push(part));
    let number = leading_number(file::read_start(path.as_c_str(), &mut [0; 32]).ok()?, 10);
    (number > 0).then_some(number)
}

#[cfg(test)]
mod tests {
    use std::ffi::CString;
    use std::fs;
    use std::os::unix::ffi::OsStrExt;

    use super::*;

    fn limit(memberships: &str, files: &[(&str, &str)]) -> Option<u64> {
        let mount = tempfile::tempdir().unwrap();
        for (name, text) in files.iter().chain(&[("memberships", memberships)]) {
            let path = mount.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let memberships = CString::new(mount.path().join("memberships").as_os_str().as_bytes()).unwrap();
        limit_under(&memberships, mount.path().as_os_str().as_bytes())
    }

    #[test]
    fn the_lowest_limit_of_a_unit_and_its_slices_holds() {
        let unit = "0::/a.slice/b:c.service\n";
        let (slice, own, sibling) =
            ("a.slice/memory.max", "a.slice/b:c.service/memory.max", "a.slice/d.service/memory.max");
        assert_eq!(limit(unit, &[(slice, "900\n"), (own, "700\n"), (sibling, "5\n")]), Some(700));
        assert_eq!(limit(unit, &[(slice, "900\n"), (own, "max\n")]), Some(900));
        assert_eq!(limit(unit, &[(own, "700\n"), ("a.slice/memory.high", "600\n")]), Some(600));
        assert_eq!(limit(unit, &[(own, "max\n")]), None);
    }

    #[test]
    fn version_1_goes_by_the_memory_controller() {
        let files = [
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/a/memory.limit_in_bytes", "800\n"),
            ("memory/other/memory.limit_in_bytes", "5\n"),
        ];
        assert_eq!(limit("5:cpu:/other\n4:blkio,memory:/a/b\n0::/other\n", &files), Some(800));
    }

    #[test]
    fn a_container_has_its_own_group_at_the_mount_point() {
        for memberships in ["0::/\n", "0::/docker/not-visible\n", ""] {
            assert_eq!(limit(memberships, &[("memory.max", "300\n")]), Some(300));
        }
    }

    #[test]
    fn any_list_of_memberships_finds_the_limit_at_the_mount_point() {
        heapwarden_fuzz::fuzz(300, |random| {
            let tokens = [":", "/", "\n", ",memory", "\0", &"/long".repeat(120)];
            let text = heapwarden_fuzz::mutate(random, b"4:blkio,memory:/a/b\n0::/c/d\n", &tokens);
            let text = String::from_utf8_lossy(&text);
            // The kernel writes only absolute paths.
            let limit = limit(&text, &[("memory.max", "300\n")]);
            assert!(limit == Some(300) || limit.is_none() && !text.starts_with("0::/"), "{text:?}");
        });
    }
}
