//! A process's resident memory over time, by part.

use heapwarden_report::{Layer, Memory, Part, Parts, Timeline};

use crate::history::{History, Span};
use crate::judge::{Threshold, Trend, before_teardown, trend};

/// Resident memory moves by huge pages.
const LEAST_RISE: f64 = 1024.0 * 1024.0;
/// A thread that is never joined keeps only a few pages.
const LEAST_STACKS_RISE: f64 = 64.0 * 1024.0;
const MAX_POINTS: usize = 120;

/// A layer of the plot that is cut out of the parts.
pub struct Cutout {
    pub name: String,
    pub growing: bool,
    /// Its bytes in each part, at each of [`Residence::times`].
    pub bytes: Vec<Parts>,
}

#[derive(Default)]
pub struct Residence {
    /// Sampled less often than the whole, which is cheap to ask for.
    parts: History<Part>,
    whole: History<()>,
    latest: Option<Parts>,
    resident: u64,
}

impl Residence {
    pub fn record(&mut self, seconds: f64, resident: u64, parts: Option<Parts>) {
        self.whole.record(seconds, [((), resident)]);
        if let Some(parts) = parts {
            self.parts.record(seconds, Part::ALL.map(|part| (part, parts[part])));
        }
        (self.resident, self.latest) = (resident, parts.or(self.latest));
    }

    pub fn trend(&self, part: Option<Part>, has_ended: bool) -> Option<Trend> {
        let spans = part.map_or_else(|| self.whole.spans(&()), |part| self.parts.spans(&part));
        let least = if part == Some(Part::Stacks) { LEAST_STACKS_RISE } else { LEAST_RISE };
        trend(&if has_ended { before_teardown(spans) } else { spans }, Threshold::of(least))
    }

    pub fn memory(&self, pid: u32, has_ended: bool) -> Option<Memory> {
        let rate = |part| self.trend(part, has_ended).map(|trend| trend.per_second);
        let growing = Part::ALL.into_iter().filter_map(|part| Some((part.name().to_owned(), rate(Some(part))?)));
        let mut parts = self.latest?;
        parts[Part::Unknown] = 0;
        let memory = Memory::new(pid, &parts.fitted_to(self.resident));
        Some(Memory { bytes_per_second: rate(None), growing_parts: growing.collect(), ..memory })
    }

    /// The moments that the plot shows.
    pub fn times(&self) -> Vec<f64> {
        self.points(Part::Unknown).iter().map(|span| (span.start + span.end) / 2.0).collect()
    }

    fn points(&self, part: Part) -> Vec<Span> {
        let spans = self.parts.spans(&part);
        let (mut last, end) = (f64::MIN, spans.last().map_or(0.0, |span| span.end));
        let is_shown = |span: &Span| {
            let is_shown = span.end >= end || span.end - last >= end / MAX_POINTS as f64;
            last = if is_shown { span.end } else { last };
            is_shown
        };
        spans.into_iter().filter(is_shown).collect()
    }

    /// The cutouts in their order, then what they leave of each part.
    pub fn timeline(&self, cutouts: Vec<Cutout>) -> Option<Timeline> {
        let seconds: Vec<f64> = self.times().iter().map(|time| (time * 100.0).round() / 100.0).collect();
        let mut rest = Part::ALL.map(|part| Vec::from_iter(self.points(part).iter().map(|span| span.mean as u64)));
        let mut is_cut = [false; Part::ALL.len()];
        let mut layers = Vec::new();
        for Cutout { name, growing, bytes: wanted } in cutouts {
            let mut bytes = vec![0; seconds.len()];
            for (index, part) in Part::ALL.into_iter().enumerate() {
                for ((layer, left), wanted) in bytes.iter_mut().zip(&mut rest[index]).zip(&wanted) {
                    let taken = wanted[part].min(*left);
                    (*layer, *left) = (*layer + taken, *left - taken);
                    is_cut[index] |= taken > 0;
                }
            }
            layers.push(Layer { name, growing, bytes, ..Layer::default() });
        }
        for ((part, bytes), is_cut) in Part::ALL.into_iter().zip(rest).zip(is_cut) {
            let name = format!("{}{}", if is_cut { "other " } else { "" }, part.label());
            layers.push(Layer { name, bytes, ..Layer::default() });
        }
        layers.retain(|layer| layer.bytes.iter().any(|&bytes| bytes > 0));
        (seconds.len() > 1).then(|| Timeline { seconds, layers, ..Timeline::default() })
    }
}
