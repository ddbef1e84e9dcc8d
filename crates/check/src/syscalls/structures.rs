//! The structures whose own contents say which bytes the kernel uses.

use heapwarden_translator::guest::{error, peek};

use super::walk::{Effect, Walk};

const MAX_VECTORS: u64 = 1024;
/// More than any process may have open.
const MAX_POLLED: u64 = 1 << 20;

/// The address and length in each `iovec`.
fn listed_vectors(list: u64, count: u64) -> impl Iterator<Item = [u64; 2]> {
    (0..count.min(MAX_VECTORS)).map_while(move |index| peek(list.wrapping_add(16 * index)))
}

impl Walk<'_> {
    pub fn submissions(&mut self, list: u64, count: u64) {
        for control in (0..count).map_while(|index| peek::<u64>(list.wrapping_add(8 * index))) {
            let Some(()) = self.submission(control) else { break };
        }
    }

    /// A read counts as done, in full, before it is submitted: any thread may take its completion from the ring at any
    /// time after, without a system call. None if the kernel would stop at this control block.
    fn submission(&mut self, control: u64) -> Option<()> {
        const READ: u16 = 0;
        const WRITE: u16 = 1;
        const READ_VECTORS: u16 = 7;
        const WRITE_VECTORS: u16 = 8;
        let [_, _, operation, buffer, length, ..] = peek::<[u64; 8]>(control)?;
        self.fields(control, 64, &[16..18, 20..24]);
        self.before(Effect::Written, control + 8, 4); // aio_key
        let mut will_fill = |address, length| {
            self.before(Effect::Reserve, address, length);
            self.before(Effect::Written, address, length);
        };
        match operation as u16 {
            READ => will_fill(buffer, length),
            READ_VECTORS => {
                listed_vectors(buffer, length).for_each(|[address, length]| will_fill(address, length));
                self.before(Effect::Inspect, buffer, 16 * length.min(MAX_VECTORS));
            }
            WRITE => self.before(Effect::Read, buffer, length),
            WRITE_VECTORS => self.vectors(buffer, length, false, 0),
            _ => {}
        }
        Some(())
    }

    /// The kernel reports the length that it needed, which may be more than it wrote.
    pub fn sized(&mut self, buffer: u64, length_pointer: u64) {
        let length = peek::<u32>(length_pointer).map_or(0, |length| (length as i32).max(0) as u64);
        self.before(Effect::Read, length_pointer, 4);
        self.fills(buffer, length, length);
    }

    pub fn vectors(&mut self, list: u64, count: u64, written: bool, mut transferred: u64) {
        let count = if count > MAX_VECTORS { 0 } else { count };
        self.before(Effect::Inspect, list, 16 * count);
        for (entry, [address, length]) in (list..).step_by(16).zip(listed_vectors(list, count)) {
            // The address of an empty buffer means nothing.
            let unused = if length == 0 { 8 } else { 0 };
            self.before(Effect::Field, entry + unused, 16 - unused);
            // The kernel refuses a negative length before it looks at any buffer.
            let length = (length as i64).max(0) as u64;
            if written {
                self.fills(address, length, transferred);
                transferred = transferred.saturating_sub(length);
            } else {
                self.before(Effect::Read, address, length);
            }
        }
    }

    pub fn messages(&mut self, headers: u64, count: u64, written: bool) {
        for header in (0..count.min(MAX_VECTORS)).map(|index| headers.wrapping_add(64 * index)) {
            let Some(transferred) = peek::<u32>(header.wrapping_add(56)) else { return };
            self.message(header, written, transferred.into());
            self.fills(header + 56, 4, 4);
        }
    }

    pub fn message(&mut self, header: u64, written: bool, transferred: u64) {
        self.fields(header, 52, &[0..8, 24..32, 40..48]);
        let Some([name, name_length, list, count, control, control_length]) = peek::<[u64; 6]>(header) else { return };
        for (is_used, offset, size) in [(name, 8, 4), (count, 16, 8), (control_length, 32, 8)] {
            self.before(Effect::Field, header + offset, if is_used != 0 { size } else { 0 });
        }
        self.vectors(list, count, written, transferred);
        let name_length = u64::from(name_length as u32);
        if written {
            self.fills(name, name_length, name_length);
            self.fills(control, control_length, control_length);
            self.after(Effect::Written, header + 8, 4);
            self.after(Effect::Written, header + 40, 12);
        } else if self.result.is_none() {
            self.socket_address(name, name_length);
            self.control_messages(control, control_length);
        }
    }

    /// Each is padded to a whole word.
    fn control_messages(&mut self, start: u64, length: u64) {
        const HEADER: u64 = 16;
        self.before(Effect::Inspect, start, length);
        let mut offset = 0;
        while length.saturating_sub(offset) >= HEADER {
            let Some(size) = peek::<u64>(start.wrapping_add(offset)) else { return };
            let is_sound = (HEADER..=length - offset).contains(&size);
            // Of the data, only descriptors and credentials are known to have no padding.
            let is_plain = peek::<u32>(start + offset + 8) == Some(libc::SOL_SOCKET as u32);
            self.before(Effect::Field, start + offset, if is_sound && is_plain { size } else { HEADER });
            offset = if is_sound { offset.saturating_add(size).saturating_add(7) & !7 } else { length };
        }
    }

    pub fn socket_address(&mut self, address: u64, length: u64) {
        const LONGEST: u64 = 128;
        if self.result.is_some() || !(2..=LONGEST).contains(&length) {
            return;
        }
        match peek::<u16>(address).map(i32::from) {
            Some(libc::AF_INET) => self.fields(address, length, &[0..8]),
            Some(libc::AF_INET6) => self.fields(address, length, &[0..4, 8..24]),
            Some(libc::AF_NETLINK) => self.fields(address, length, &[0..2, 4..12]),
            Some(libc::AF_UNIX) => {
                let end = (2..length).find(|offset| peek::<u8>(address + offset).is_none_or(|byte| byte == 0));
                self.fields(address, length, &[0..end.map_or(length, |end| end + 1) as u8]);
            }
            _ => self.fields(address, length, &[0..2]),
        }
    }

    pub fn poll(&mut self, list: u64, count: u64) {
        let count = if count > MAX_POLLED { 0 } else { count };
        self.before(Effect::Inspect, list, 8 * count);
        let is_answered = self.success().is_some() || self.result == Some(error(libc::EINTR));
        for entry in (0..count).map(|index| list.wrapping_add(8 * index)) {
            if is_answered {
                self.after_any(Effect::Written, entry + 6, 2);
            } else if self.result.is_none() {
                let Some(descriptor) = peek::<u32>(entry) else { return };
                // A negative descriptor is skipped.
                self.before(Effect::Field, entry, if (descriptor as i32) < 0 { 4 } else { 6 });
            }
        }
    }

    pub fn select(&mut self, descriptors: u64, sets: [u64; 3]) {
        // Programs pass their limit on descriptors with sets of the usual size; the kernel stops at the last open one.
        let checked = descriptors.min(libc::FD_SETSIZE as u64);
        for set in sets {
            self.before(Effect::Read, set, checked / 8);
            self.after(Effect::Written, set, descriptors.div_ceil(8));
        }
    }

    pub fn times(&mut self, pair: u64) {
        let Some([_, first, _, second]) = peek::<[u64; 4]>(pair) else { return self.fields(pair, 32, &[]) };
        let unused =
            |nanoseconds| if [libc::UTIME_NOW, libc::UTIME_OMIT].contains(&(nanoseconds as i64)) { 8 } else { 0 };
        self.fields(pair, 32, &[unused(first)..16, 16 + unused(second)..32]);
    }

    pub fn signal_stack(&mut self, new: u64) {
        let Some([start, flags, _]) = peek::<[u64; 3]>(new) else { return };
        if flags as i32 & libc::SS_DISABLE != 0 {
            return self.fields(new, 24, &[8..12]);
        }
        self.fields(new, 24, &[0..12, 16..24]);
        self.before(Effect::Stack, start, 1);
    }

    pub fn capabilities(&mut self, header: u64, data: u64, written: bool) {
        const FIRST_VERSION: u32 = 0x1998_0330;
        let size = if peek(header) == Some(FIRST_VERSION) { 12 } else { 24 };
        // Without data, the call only asks for the version.
        self.before(Effect::Read, header, if data == 0 { 4 } else { 8 });
        self.after_any(Effect::Written, header, 4);
        if written { self.fills(data, size, size) } else { self.before(Effect::Read, data, size) }
    }

    pub fn file_handle(&mut self, handle: u64, written: bool) {
        const LONGEST: u32 = 128;
        let size = 8 + u64::from(peek::<u32>(handle).unwrap_or(0).min(LONGEST));
        self.before(Effect::Read, handle, if written { 4 } else { size });
        if written {
            self.fills(handle, size, size);
        }
    }

    /// A length and a pointer, or the reverse, that the kernel fills and shortens.
    pub fn described_buffer(&mut self, pointer_at: u64, length_at: u64) {
        if let Some(buffer) = peek::<u64>(pointer_at).filter(|&buffer| buffer != 0) {
            self.sized(buffer, length_at);
        }
        self.after(Effect::Written, length_at, 4);
    }
}
