//! Heap profiles in pprof's format. Field numbers are those of its `profile.proto`.

use std::collections::HashMap;
use std::hash::Hash;

use heapwarden_report::text::escape;
use heapwarden_report::{Frame, Kind, Report};

use crate::protobuf::{Message, int64};
use crate::{heap_bytes, sum};

/// Each has an `_objects` and a `_space` sample type. Growth is what a cause gains in an hour.
const MEASURES: [&str; 4] = ["inuse", "leaked", "stale", "hourly_growth"];
const IN_USE: usize = 0;
const LEAKED: usize = 1;
const STALE: usize = 2;
const GROWTH: usize = 3;

/// A gzipped profile of the memory in use, leaked, stale and growing.
pub fn render(report: &Report) -> Vec<u8> {
    let mut profile = Profile::default();
    // The format reserves the first string for "".
    profile.string("");
    for holder in &report.holders {
        profile.sample(&holder.allocated, &[IN_USE], holder.count, holder.bytes);
    }
    // A report lists only the largest sites; the rest keeps the total true.
    let heap = heap_bytes(report);
    let unlisted = heap - sum(report.holders.iter().map(|holder| holder.bytes));
    if unlisted > 0 {
        profile.sample(&[Frame { function: Some("[other sites]".into()), ..Frame::default() }], &[IN_USE], 0, unlisted);
    }
    let mut default = IN_USE;
    for finding in report.findings.iter().filter(|finding| matches!(finding.kind, Kind::Leak | Kind::Stale)) {
        let measure = if finding.kind == Kind::Leak { LEAKED } else { STALE };
        // Without any figure for the heap, the wasted blocks are all that is known to be in use.
        let measures = if heap == 0 { &[measure, IN_USE][..] } else { &[measure] };
        profile.sample(&finding.stacks.allocated, measures, finding.count, finding.bytes);
        if default == IN_USE && !report.snapshot {
            default = measure;
        }
    }
    for growth in &report.growth {
        let [count, bytes] = [growth.count_per_second, growth.bytes_per_second].map(|rate| (rate * 3600.0) as u64);
        profile.sample(&growth.stacks.allocated, &[GROWTH], count, bytes);
        if default == IN_USE && !report.snapshot {
            default = GROWTH;
        }
    }
    profile.finish(report, default).gzip()
}

/// Messages that are referred to by an id, counted from 1.
struct Table<Key> {
    ids: HashMap<Key, u64>,
    messages: Vec<Message>,
}

impl<Key> Default for Table<Key> {
    fn default() -> Self {
        Self { ids: HashMap::new(), messages: Vec::new() }
    }
}

impl<Key: Eq + Hash> Table<Key> {
    /// `fill` adds the rest to a new message whose first field is its id.
    fn id(&mut self, key: Key, fill: impl FnOnce(Message) -> Message) -> u64 {
        *self.ids.entry(key).or_insert_with(|| {
            let id = self.messages.len() as u64 + 1;
            self.messages.push(fill(Message::default().number(1, id)));
            id
        })
    }
}

/// A mapping, an address, and each function and line there.
type LocationKey = (u64, u64, Vec<(u64, u64)>);

#[derive(Default)]
struct Profile {
    samples: Vec<Message>,
    mappings: Table<(u64, u64)>,
    locations: Table<LocationKey>,
    functions: Table<(u64, u64)>,
    string_ids: HashMap<String, u64>,
    strings: Vec<String>,
}

impl Profile {
    fn string(&mut self, text: &str) -> u64 {
        *self.string_ids.entry(text.to_owned()).or_insert_with(|| {
            self.strings.push(escape(text).into_owned());
            self.strings.len() as u64 - 1
        })
    }

    fn sample(&mut self, frames: &[Frame], measures: &[usize], count: u64, bytes: u64) {
        let unknown = [Frame::default()];
        let frames = if frames.is_empty() { &unknown } else { frames };
        let locations: Vec<u64> = frames.split_inclusive(|frame| !frame.inlined).map(|at| self.location(at)).collect();
        let pair = |measure| if measures.contains(&measure) { [int64(count), int64(bytes)] } else { [0, 0] };
        self.samples.push(Message::default().packed(1, locations).packed(2, (0..MEASURES.len()).flat_map(pair)));
    }

    /// One instruction: its inlined frames, then their host.
    fn location(&mut self, frames: &[Frame]) -> u64 {
        let (mapping, address) = (self.mapping(&frames[0]), frames[0].offset.unwrap_or(0));
        let lines: Vec<_> = frames.iter().map(|frame| (self.function(frame), frame.line.unwrap_or(0).into())).collect();
        self.locations.id((mapping, address, lines.clone()), |location| {
            lines.into_iter().fold(location.number(2, mapping).number(3, address), |location, (function, line)| {
                location.child(4, &Message::default().number(1, function).number(2, line))
            })
        })
    }

    fn mapping(&mut self, frame: &Frame) -> u64 {
        let path = self.string(frame.module.as_deref().unwrap_or("[unknown]"));
        let build_id = self.string(frame.build_id.as_deref().unwrap_or_default());
        self.mappings.id((path, build_id), |mapping| {
            // Fields 7 to 10 say that it is symbolised already, so that pprof does not look for the binary.
            (7..=10).fold(mapping.number(5, path).number(6, build_id), |mapping, field| mapping.number(field, 1))
        })
    }

    fn function(&mut self, frame: &Frame) -> u64 {
        let (name, file) = (self.string(&frame.name()), self.string(frame.file.as_deref().unwrap_or_default()));
        self.functions.id((name, file), |function| function.number(2, name).number(4, file))
    }

    fn finish(mut self, report: &Report, default: usize) -> Message {
        let mut value_type =
            |name: &str, unit: &str| Message::default().number(1, self.string(name)).number(2, self.string(unit));
        let mut types = Vec::new();
        for measure in MEASURES {
            types.push(value_type(&format!("{measure}_objects"), "count"));
            types.push(value_type(&format!("{measure}_space"), "bytes"));
        }
        let period_type = value_type("space", "bytes");
        let default = self.string(&format!("{}_space", MEASURES[default]));
        let comments: Vec<u64> = report.gaps().iter().map(|gap| self.string(gap)).collect();
        let profile = Message::default()
            .children(1, &types)
            .children(2, &self.samples)
            .children(3, &self.mappings.messages)
            .children(4, &self.locations.messages)
            .children(5, &self.functions.messages);
        (self.strings.iter().fold(profile, |profile, text| profile.text(6, text)))
            .number(9, int64((report.ended.unwrap_or(0.0) * 1e9) as u64))
            .child(11, &period_type)
            .number(12, 1)
            .packed(13, comments)
            .number(14, default)
    }
}
