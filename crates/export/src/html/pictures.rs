//! The access against its block, and a site's growth, as inline SVG.

use heapwarden_report::units::{counted, duration, size};
use heapwarden_report::{AccessType, Finding, Kind, Sample};

const WIDTH: f64 = 400.0;
const MARGIN: f64 = 12.0;
/// A byte beside a megabyte must still be seen, so nothing is drawn narrower than this.
const MIN_WIDTH: f64 = 5.0;

pub fn access(finding: &Finding) -> Option<String> {
    let (access, block) = (finding.access.as_ref()?, finding.block.as_ref()?.size?);
    let (offset, length) = (access.offset?, access.size.unwrap_or(1).max(1));
    let (start, end, block_end) = (offset as f64, offset as f64 + length as f64, block as f64);
    // Inside and outside have scales of their own: the block always gets the middle.
    let (left, right) = (WIDTH * 0.2, WIDTH * 0.8);
    let byte = ((right - left) / block_end.max(1.0)).clamp(MIN_WIDTH, 24.0);
    let outside = |reach: f64| byte.min((left - MARGIN) / reach.max(1.0));
    let x = |at: f64| match at {
        _ if at < 0.0 => left + at * outside(-start),
        _ if at >= block_end => right + (at - block_end) * outside(end - block_end),
        _ => left + at / block_end * (right - left),
    };
    let width = (x(end) - x(start)).max(MIN_WIDTH);
    let from = if end <= block_end && start >= 0.0 { x(start).min(right - width) } else { x(start) };
    let middle = from + width / 2.0;
    let anchor = ["start", "middle", "end"][usize::from(middle > WIDTH * 0.3) + usize::from(middle > WIDTH * 0.7)];
    let verb = match (&access.kind, &finding.kind) {
        (Some(AccessType::Read), _) => "read",
        (Some(AccessType::Write), _) => "write",
        (Some(AccessType::Free), _) | (_, Kind::InvalidFree | Kind::DoubleFree) => "free",
        _ => "access",
    };
    let state = if matches!(finding.kind, Kind::UseAfterFree | Kind::DoubleFree) { "freed " } else { "" };
    let (caption, label) =
        (format!("{verb} at offset {offset}"), format!("{state}block of {}", counted(block, "byte")));
    Some(format!(
        r#"<svg class="access" viewBox="0 0 {WIDTH} 84" role="img" aria-label="{caption}, {label}">
<path class="axis" d="M0 45H{WIDTH}"/><rect class="{state}block" x="{left}" y="30" width="{span}" height="30"/>
<rect class="hit" x="{from:.1}" y="25" width="{width:.1}" height="40"/>
<text class="caption" x="{middle:.1}" y="17" text-anchor="{anchor}">{caption}</text>
<text x="{left}" y="79" text-anchor="middle">0</text><text x="{right}" y="79" text-anchor="middle">{block}</text>
<text x="{centre}" y="79" text-anchor="middle">{label}</text></svg>
"#,
        span = right - left,
        centre = WIDTH / 2.0,
    ))
}

pub fn growth(history: &[Sample]) -> Option<String> {
    const LEFT: f64 = 64.0;
    const BOTTOM: f64 = 108.0;
    let (first, last) = (history.first()?, history.last()?);
    let peak = history.iter().map(|sample| sample.bytes).max()?.max(1);
    let span = Some(last.seconds - first.seconds).filter(|span| *span > 0.0)?;
    let right = WIDTH - MARGIN;
    let points = |height: fn(&Sample) -> u64| -> String {
        let point = |sample: &Sample| {
            let x = LEFT + (sample.seconds - first.seconds) / span * (right - LEFT);
            format!("{x:.1},{:.1} ", BOTTOM - height(sample) as f64 / peak as f64 * (BOTTOM - MARGIN))
        };
        history.iter().map(point).collect()
    };
    let (total, idle) = (points(|sample| sample.bytes), points(|sample| sample.idle_bytes.min(sample.bytes)));
    let summary =
        format!("from {} to {}, of which {} idle", size(first.bytes), size(last.bytes), size(last.idle_bytes));
    Some(format!(
        r#"<h3>size over CPU time, idle part shaded</h3>
<svg class="growth" viewBox="0 0 {WIDTH} 128" role="img" aria-label="{summary}">
<polygon class="idle" points="{LEFT},{BOTTOM} {idle}{right},{BOTTOM}"/><polyline class="total" points="{total}"/>
<path class="axis" d="M{LEFT} {MARGIN}V{BOTTOM}H{right}"/>
<text x="58" y="17" text-anchor="end">{peak}</text><text x="58" y="{BOTTOM}" text-anchor="end">0</text>
<text x="{LEFT}" y="124">{since}</text><text x="{right}" y="124" text-anchor="end">{until}</text></svg>
"#,
        peak = size(peak),
        since = duration(first.seconds),
        until = duration(last.seconds),
    ))
}
