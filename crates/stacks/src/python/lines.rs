//! CPython's tables from an instruction to its line, of which there have been three forms.

/// The line of the instruction `offset` bytes into a code object. The table may hold anything.
pub fn line_at(minor: u8, table: &[u8], first_line: u32, offset: usize) -> u32 {
    let (mut line, mut end) = (first_line, 0);
    if minor >= 11 {
        for entry in table.chunk_by(|_, next| next & 0x80 == 0) {
            line = line.wrapping_add_signed(match entry[0] >> 3 & 15 {
                form @ 10..=12 => i32::from(form) - 10,
                13 | 14 => signed_number(&entry[1..]),
                _ => 0,
            });
            end += 2 * (usize::from(entry[0] & 7) + 1);
            if end > offset {
                break;
            }
        }
        return line;
    }
    for pair in table.chunks_exact(2) {
        end += usize::from(pair[0]);
        let step = match pair[1] as i8 {
            // In 3.9 a step applies from the end of its range on; in 3.10 within it, and the least value is no step.
            _ if minor == 9 && end > offset => break,
            i8::MIN if minor == 10 => 0,
            step => step,
        };
        line = line.wrapping_add_signed(step.into());
        if end > offset {
            break;
        }
    }
    line
}

/// Six bits to a byte, the lowest first, and the sign in the lowest bit of all.
fn signed_number(bytes: &[u8]) -> i32 {
    let length = bytes.iter().take(5).position(|byte| byte & 0x40 == 0).map_or(0, |last| last + 1);
    let value = bytes[..length].iter().rev().fold(0, |value, byte| value << 6 | i32::from(byte & 0x3f));
    if value & 1 == 0 { value >> 1 } else { -(value >> 1) }
}

#[cfg(test)]
mod tests {
    use heapwarden_policy::random::Random;

    use super::*;

    #[test]
    fn each_form_steps_forward_and_back() {
        let lines = |minor, table: &[u8]| [0, 2, 4, 6].map(|offset| line_at(minor, table, 100, offset));
        assert_eq!(lines(9, &[0, 1, 4, 70, 2, 0xfe]), [101, 101, 171, 169]);
        assert_eq!(lines(10, &[4, 1, 2, 70, 2, 0xfe]), [101, 101, 171, 169]);
        assert_eq!(lines(11, &[0xd9, 4, 9, 0xe8, 0x4c, 2, 0xf0, 5, 0, 1, 1]), [101, 101, 171, 169]);
    }

    #[test]
    fn a_table_of_noise_moves_the_line_no_further_than_its_length_allows() {
        let mut random = Random(7);
        for minor in (9..12).cycle().take(30_000) {
            let table: Vec<u8> = (0..random.below(2) + 1).map(|_| random.word() as u8).collect();
            assert!(line_at(minor, &table, 1000, random.below(600) as usize).abs_diff(1000) <= 128);
        }
    }
}
