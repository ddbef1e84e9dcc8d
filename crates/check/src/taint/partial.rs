//! Arithmetic on values of which only some bits are known. Each function gives the unknown bits of the result.

#[derive(Clone, Copy, Default)]
pub struct Partial {
    pub value: u64,
    pub unknown: u64,
}

pub fn low_bits(count: u32) -> u64 {
    u64::MAX.checked_shr(64 - count.min(64)).unwrap_or(0)
}

pub fn all_if(holds: bool) -> u64 {
    u64::from(holds).wrapping_neg()
}

pub fn sign_extend(bits: u64, size: u32) -> u64 {
    let unused = 64 - 8 * size.clamp(1, 8);
    ((bits << unused) as i64 >> unused) as u64
}

impl Partial {
    pub fn known(value: u64) -> Self {
        Self { value, unknown: 0 }
    }

    pub fn least(self) -> u64 {
        self.value & !self.unknown
    }

    pub fn most(self) -> u64 {
        self.value | self.unknown
    }

    pub fn inverted(self) -> Self {
        Self { value: !self.value, ..self }
    }

    pub fn and(self, other: Self) -> u64 {
        (self.least() & other.least()) ^ (self.most() & other.most())
    }

    pub fn or(self, other: Self) -> u64 {
        (self.least() | other.least()) ^ (self.most() | other.most())
    }

    pub fn add(self, other: Self, carry: Self) -> u64 {
        let sum = |bound: fn(Self) -> u64| bound(self).wrapping_add(bound(other)).wrapping_add(bound(carry));
        self.unknown | other.unknown | (sum(Self::least) ^ sum(Self::most))
    }

    pub fn subtract(self, other: Self, borrow: Self) -> u64 {
        self.add(other.inverted(), Self { value: borrow.value ^ 1, ..borrow })
    }

    /// The bits from the lowest that an unknown one can reach, up to the highest that the product can have.
    pub fn multiply(self, other: Self) -> u64 {
        let reach = |a: Self, b: Self| !low_bits(a.unknown.trailing_zeros() + b.most().trailing_zeros());
        let largest = self.most().saturating_mul(other.most());
        (reach(self, other) | reach(other, self)) & low_bits(64 - largest.leading_zeros())
    }

    pub fn may_be_zero_or_not(self) -> bool {
        self.least() == 0 && self.unknown != 0
    }

    /// Whether an unknown bit comes before the lowest one that is sure to be set.
    pub fn lowest_set_is_unknown(self) -> bool {
        self.unknown.trailing_zeros() < self.least().trailing_zeros()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Over three-bit numbers, against trying every value of the unknown bits.
    #[test]
    fn a_bit_is_unknown_exactly_when_the_unknown_bits_can_change_it() {
        for case in 0..4096u64 {
            let [a, b] = [case, case >> 6].map(|bits| Partial { value: bits & 7, unknown: bits >> 3 & 7 });
            let varies = |operation: fn(u64, u64) -> u64| {
                let other = |bits: u64| operation(a.value ^ bits & a.unknown, b.value ^ bits >> 3 & b.unknown);
                (0..64).fold(0, |all, bits| all | other(bits) ^ other(0))
            };
            assert_eq!([a.and(b), a.or(b)], [varies(|a, b| a & b), varies(|a, b| a | b)]);
            assert_eq!(a.add(b, Partial::known(0)), varies(u64::wrapping_add));
            assert_eq!(a.subtract(b, Partial::known(0)), varies(u64::wrapping_sub));
            assert_eq!(varies(u64::wrapping_mul) & !a.multiply(b), 0);
            assert_eq!(a.lowest_set_is_unknown(), varies(|a, _| a.trailing_zeros().into()) != 0);
        }
    }
}
