//! Locations as a report has them.

use heapwarden_report::Frame;

use crate::{Location, ModuleId, Symbolizer, hex};

impl Symbolizer {
    /// The frames at one instruction, innermost first. There is always one, if only with a module and an offset.
    pub fn frames(&mut self, module: &ModuleId, pid: Option<u32>, offset: u64) -> Vec<Frame> {
        let mut locations = self.locate(module, pid, offset);
        if locations.is_empty() {
            locations.push(Location::default());
        }
        let frame = |Location { function, symbol, file, line, column, inlined }| Frame {
            function,
            symbol,
            file,
            line,
            column,
            inlined,
            module: Some(module.path.to_string_lossy().into_owned()),
            offset: Some(offset),
            build_id: (!module.build_id.is_empty()).then(|| hex(&module.build_id)),
            ..Frame::default()
        };
        locations.into_iter().map(frame).collect()
    }
}
