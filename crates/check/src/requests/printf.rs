//! `VALGRIND_PRINTF`, which like Valgrind's own knows only integers, characters and strings.

use core::fmt::Write;

use heapwarden_sys::text::Text;
use heapwarden_translator::guest::peek;

const LONGEST: usize = 1024;

pub type Line = Text<LONGEST>;

/// As much of the guest's string as fits.
pub fn string(address: u64) -> Line {
    let mut text = Line::new();
    let bytes = (0..LONGEST as u64).map_while(|index| peek::<u8>(address.wrapping_add(index)));
    bytes.take_while(|&byte| byte != 0).for_each(|byte| text.push(&[byte]));
    text
}

/// `list` points to a `va_list`: the saved registers come first, and then the stack.
pub fn format(pattern: u64, list: u64) -> Line {
    const SAVED_BYTES: u64 = 48;
    let [offsets, stack, saved] = peek::<[u64; 3]>(list).unwrap_or_default();
    let in_registers = (u64::from(offsets as u32)..SAVED_BYTES).step_by(8).map(|offset| saved.wrapping_add(offset));
    let places = in_registers.chain((0..).map(|index| stack.wrapping_add(8 * index)));
    expand(string(pattern).as_bytes(), &mut places.map_while(peek::<u64>))
}

fn expand(pattern: &[u8], arguments: &mut dyn Iterator<Item = u64>) -> Line {
    let (mut out, mut rest) = (Line::new(), pattern);
    while let Some(&byte) = rest.split_off_first() {
        if byte != b'%' {
            out.push(&[byte]);
            continue;
        }
        let options = rest.iter().take_while(|byte| b"0123456789-+#' .*hlzjt".contains(byte)).count();
        let options = rest.split_off(..options).unwrap_or_default();
        convert(&mut out, options, rest.split_off_first().copied().unwrap_or(b'%'), arguments);
    }
    out
}

fn convert(out: &mut Line, options: &[u8], conversion: u8, arguments: &mut dyn Iterator<Item = u64>) {
    if !b"diuxXopcs".contains(&conversion) {
        return out.push(if conversion == b'%' { b"%" } else { b"?" });
    }
    let mut next = || arguments.next().unwrap_or(0);
    let mut number = |part: &[u8]| match part.iter().position(|byte| byte.is_ascii_digit() || *byte == b'*') {
        Some(at) if part[at] == b'*' => next() as u32 as usize,
        Some(at) => heapwarden_sys::text::leading_number(&part[at..], 10) as usize,
        None => 0,
    };
    let mut parts = options.split(|&byte| byte == b'.');
    let (width, precision) = (parts.next().map_or(0, &mut number), parts.next().map(&mut number));
    let value = next();
    let is_long = options.iter().any(|byte| b"lzjt".contains(byte));
    let (signed, unsigned) =
        if is_long { (value as i64, value) } else { ((value as i32).into(), (value as u32).into()) };
    let mut text = Line::new();
    let prefix = if options.contains(&b'#') { "0x" } else { "" };
    let _ = match conversion {
        b'd' | b'i' => write!(text, "{signed}"),
        b'u' => write!(text, "{unsigned}"),
        b'x' => write!(text, "{prefix}{unsigned:x}"),
        b'X' => write!(text, "{prefix}{unsigned:X}"),
        b'o' => write!(text, "{unsigned:o}"),
        b'p' => write!(text, "{value:#X}"),
        b'c' => write!(text, "{}", char::from(value as u8)),
        _ => {
            string(value).as_bytes().iter().take(precision.unwrap_or(LONGEST)).for_each(|&byte| text.push(&[byte]));
            Ok(())
        }
    };
    let padding = width.min(LONGEST).saturating_sub(text.as_bytes().len());
    let (before, after) = if options.contains(&b'-') { (0, padding) } else { (padding, 0) };
    (0..before).for_each(|_| out.push(if options.starts_with(b"0") { b"0" } else { b" " }));
    out.push(text.as_bytes());
    (0..after).for_each(|_| out.push(b" "));
}

#[cfg(test)]
mod tests {
    #[test]
    fn integers_characters_and_strings_come_out_as_from_printf() {
        let arguments = [u32::MAX.into(), 1 << 40, 255, 7, b'x'.into(), 2, c"text".as_ptr() as u64];
        let line = super::expand(b"%d %lu %04x [%-3u] %c %.*s 100%%", &mut arguments.into_iter());
        assert_eq!(line.as_bytes(), b"-1 1099511627776 00ff [7  ] x te 100%");
    }
}
