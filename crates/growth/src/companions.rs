//! Memory that grows only because something else does, and so gets no row of its own.

use heapwarden_report::{Frame, Growth, Resource};

use crate::strands::Member;

/// Memory that comes with a thread or a descriptor, such as a stream's buffer, is no more than this for each.
const MOST_BYTES_EACH: f64 = 128.0 * 1024.0;
const MOST_BOOKKEEPING_EACH: f64 = 20.0 * 1024.0;
/// An array that lists blocks takes no more than this for each, with its spare room.
const MOST_LISTING_EACH: f64 = 128.0;
const SMALL_SHARE: f64 = 0.1;

pub struct Cause {
    pub growth: Growth,
    pub members: Vec<Member>,
}

impl Cause {
    pub fn is_part_of(&self, other: &Self) -> bool {
        self.comes_with(&other.growth) || lists(&self.growth, &other.growth) || self.is_inside_library_of(other)
    }

    /// Whether it is small and vague beside the rest, and most likely the table or the bookkeeping of a real cause.
    pub fn is_by_product(&self, total_per_second: f64, beside_counted: bool) -> bool {
        const BOOKKEEPING_PER_SECOND: f64 = 4096.0;
        let (rate, has_no_caller) = (self.growth.bytes_per_second, self.growth.stacks.allocated.len() < 2);
        let only_doubles = self.members.iter().filter_map(|member| member.strand.rise).all(|rise| rise.is_stepped);
        let is_small = rate < SMALL_SHARE * total_per_second || beside_counted && rate < BOOKKEEPING_PER_SECOND;
        !self.growth.what.is_counted() && is_small && (has_no_caller || only_doubles)
    }

    fn growing_stacks(&self) -> impl Iterator<Item = &[Frame]> {
        self.members.iter().filter(|member| member.strand.rise.is_some()).map(|member| &member.stack[..])
    }

    fn comes_with(&self, counted: &Growth) -> bool {
        let memory = &self.growth;
        let takes_at_most = |bytes_each: f64| memory.bytes_per_second <= bytes_each * counted.count_per_second;
        // What an interpreter makes for each thread, in that thread, shares no frame with the line that started it.
        let is_bookkeeping = counted.what == Resource::Thread
            && takes_at_most(MOST_BOOKKEEPING_EACH)
            && (0.7..1.4).contains(&(memory.count_per_second / counted.count_per_second))
            && counted.culprit().is_some_and(|frame| frame.script)
            && memory.culprit().is_none_or(|frame| !frame.script);
        let is_its_own = |stack| counted.includes(stack) || is_made_on_first_use(stack, counted);
        counted.what.is_counted()
            && !memory.what.is_counted()
            && (is_bookkeeping
                || takes_at_most(MOST_BYTES_EACH)
                    && (counted.includes(&memory.stacks.allocated) || self.growing_stacks().all(is_its_own)))
    }

    /// Only the fastest sites get deep stacks, so a library's lesser ones may never reach the line that calls it.
    fn is_inside_library_of(&self, other: &Self) -> bool {
        let Some(library) = self.growth.culprit().and_then(library) else { return false };
        let enters = |stack: &[Frame]| stack.iter().any(|frame| frame.module.as_deref() == Some(library));
        self.growth.what == Resource::Heap
            && self.growth.bytes_per_second < SMALL_SHARE * other.growth.bytes_per_second
            && other.growth.culprit().is_some_and(|frame| !frame.is_third_party())
            && other.growing_stacks().any(enters)
    }
}

/// The module of a frame, if that is an installed library other than the language's own.
fn library(frame: &Frame) -> Option<&str> {
    let is_shared = frame.module_name().is_some_and(|name| name.contains(".so"));
    frame.module.as_deref().filter(|_| is_shared && !frame.script && frame.is_third_party() && !frame.is_runtime())
}

fn function(frame: &Frame) -> Option<(&String, &String)> {
    frame.function.as_ref().zip(frame.file.as_ref())
}

/// A stream gets its buffer when it is first read, and a connection its caches, on a later line than the one that opens.
fn is_made_on_first_use(stack: &[Frame], opened: &Growth) -> bool {
    let opener = opened.culprit().and_then(function);
    let is_buffer = |name: &String| name.contains("_IO_") && name.ends_with("file_doallocate");
    // An interpreter's library is in every stack.
    let is_native = stack.iter().all(|frame| !frame.script);
    let by_same_library = |frame| {
        let opens = |own| opened.stacks.allocated.iter().any(|frame| library(frame) == Some(own));
        is_native && library(frame).is_some_and(opens)
    };
    let callees = &stack[..Frame::first_of_user(stack).unwrap_or(0)];
    opened.what == Resource::Descriptor
        && opener.is_some()
        && stack.iter().any(|frame| function(frame) == opener)
        && callees.iter().any(|frame| frame.function.iter().any(is_buffer) || by_same_library(frame))
}

/// Whether a small buffer grows beside blocks of the same function, as the array that holds them does.
fn lists(buffer: &Growth, blocks: &Growth) -> bool {
    let [of_buffer, of_blocks] = [buffer, blocks].map(|growth| growth.culprit().and_then(function));
    [buffer, blocks].iter().all(|growth| growth.what == Resource::Heap)
        && buffer.count_per_second == 0.0
        && buffer.bytes_per_second <= (MOST_LISTING_EACH * blocks.count_per_second).min(blocks.bytes_per_second / 4.0)
        && of_buffer.is_some()
        && of_buffer == of_blocks
}
