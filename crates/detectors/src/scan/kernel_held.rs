//! Pointers that the program has left with the kernel, which hands them back: the data of epoll entries and timers.

use heapwarden_sys::area::Scratch;
use heapwarden_sys::file::{self, File};
use heapwarden_sys::text::{Text, leading_number};

const MOST_VALUES: usize = 1 << 22;

pub struct KernelHeld(Scratch<usize>);

impl KernelHeld {
    pub fn list() -> Option<Self> {
        let (mut values, mut buffer) = (Scratch::with_capacity(MOST_VALUES)?, [0; 4096]);
        let mut read = |path: core::fmt::Arguments, value_in: fn(&[u8]) -> Option<&[u8]>| {
            let keep = |line: &[u8]| _ = value_in(line).map(|text| values.push(leading_number(text, 16) as usize));
            let _ =
                File::open(Text::<64>::format(path).as_c_str()).and_then(|file| file.for_each_line(&mut buffer, keep));
        };
        read(format_args!("/proc/self/timers"), |line| after(line.strip_prefix(b"signal:")?, b"/"));
        let _ = File::open(c"/proc/thread-self/fd").and_then(|descriptors| {
            descriptors.for_each_entry(|name| {
                let descriptor = leading_number(name, 10);
                let link = Text::<64>::format(format_args!("/proc/thread-self/fd/{descriptor}"));
                if file::read_link(link.as_c_str(), &mut [0; 32]) == Ok(b"anon_inode:[eventpoll]") {
                    read(format_args!("/proc/thread-self/fdinfo/{descriptor}"), |line| after(line, b"data:"));
                }
            })
        });
        Some(Self(values))
    }
}

impl core::ops::Deref for KernelHeld {
    type Target = [usize];
    fn deref(&self) -> &[usize] {
        &self.0
    }
}

fn after<'a>(line: &'a [u8], label: &[u8]) -> Option<&'a [u8]> {
    line.windows(label.len()).position(|part| part == label).map(|start| &line[start + label.len()..])
}
