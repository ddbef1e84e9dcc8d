//! Resident memory over time, stacked by cause.

use heapwarden_report::Timeline;
use heapwarden_report::units::{duration, size};

use super::text;

const WIDTH: f64 = 900.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 12.0;
const TOP: f64 = 10.0;
const BOTTOM: f64 = 220.0;
/// The style has this many colours for what grows, and for the rest.
const WARM_COLOURS: usize = 6;
const COOL_COLOURS: usize = 11;
const MAX_LAYERS: usize = 32;

/// The first layer is on top, where its slope is the whole's.
pub fn render(Timeline { seconds, layers, .. }: &Timeline) -> Option<String> {
    let (first, last) = (*seconds.first()?, *seconds.last()?);
    let span = Some(last - first).filter(|span| *span > 0.0)?;
    let layers: Vec<_> = layers.iter().filter(|layer| layer.bytes.len() == seconds.len()).take(MAX_LAYERS).collect();
    let mut heights: Vec<f64> =
        (0..seconds.len()).map(|at| layers.iter().map(|layer| layer.bytes[at] as f64).sum()).collect();
    let peak = heights.iter().copied().fold(1.0, f64::max);
    let point = |(time, height): (&f64, &f64)| {
        format!("{:.1},{:.1} ", LEFT + (time - first) / span * (RIGHT - LEFT), BOTTOM - height / peak * (BOTTOM - TOP))
    };
    let (mut areas, mut legend) = (String::new(), String::new());
    for (index, layer) in layers.iter().enumerate() {
        let upper: String = seconds.iter().zip(&heights).map(point).collect();
        heights.iter_mut().zip(&layer.bytes).for_each(|(height, &bytes)| *height -= bytes as f64);
        let lower: String = seconds.iter().zip(&heights).rev().map(point).collect();
        let (tone, colours) = if layer.growing { ("warm", WARM_COLOURS) } else { ("cool", COOL_COLOURS) };
        let class = format!("{tone}{}", index % colours);
        let label = format!("{}: {}", text(&layer.name), size(layer.bytes[seconds.len() - 1]));
        areas += &format!("<polygon class=\"{class}\" points=\"{upper}{lower}\"><title>{label}</title></polygon>\n");
        legend += &format!("<li class=\"{class}\">{label}</li>");
    }
    let (top, half, since, until) = (size(peak as u64), size(peak as u64 / 2), duration(first), duration(last));
    Some(format!(
        r#"<svg class="plot" viewBox="0 0 {WIDTH} 240" role="img" aria-label="resident memory from {since} to {until}, at most {top}">
{areas}<path class="axis" d="M{LEFT} {TOP}V{BOTTOM}H{RIGHT}"/>
<text x="64" y="18" text-anchor="end">{top}</text><text x="64" y="119" text-anchor="end">{half}</text>
<text x="64" y="{BOTTOM}" text-anchor="end">0</text>
<text x="{LEFT}" y="236">{since}</text><text x="{RIGHT}" y="236" text-anchor="end">{until}</text></svg>
<ul class="legend">{legend}</ul>
"#
    ))
}
