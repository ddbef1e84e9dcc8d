//! Safe code whose optimised form tests a payload before it tests the tag.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hint::black_box;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Debug)]
enum Shape {
    Empty,
    Small(u8),
    Wide(u64),
    Pair(u32, Option<u16>),
}

#[derive(Clone, Copy)]
struct Limits {
    low: Option<u64>,
    high: Option<u32>,
    shape: Shape,
}

#[inline(never)]
fn above(limit: &Option<u64>, value: u64) -> u32 {
    if limit.is_some_and(|limit| limit > value) { black_box(1) } else { 0 }
}

#[inline(never)]
fn is_seven(limits: &Limits) -> u32 {
    if limits.high == Some(7) || limits.shape == Shape::Wide(7) { black_box(2) } else { 0 }
}

#[inline(never)]
fn both(limits: &Limits, value: u64) -> u32 {
    match (limits.low, limits.high) {
        (Some(low), Some(high)) if low < value && u64::from(high) > value => black_box(3),
        (Some(3), None) | (None, Some(4..=9)) => black_box(4),
        _ => 0,
    }
}

#[inline(never)]
fn count_large(values: &[Option<u32>], limit: u32) -> usize {
    values.iter().filter(|value| matches!(value, Some(value) if *value > limit)).map(black_box).count()
}

#[inline(never)]
fn largest(values: &[Option<u32>]) -> u32 {
    values.iter().flatten().fold(0, |best, &value| if value > best { value } else { best })
}

#[inline(never)]
fn as_float(value: &Option<u64>) -> Option<f32> {
    value.map(|value| value as f32)
}

#[inline(never)]
fn count_or_reset(reset: &Option<u128>, start: u64, count: &mut u64) {
    if reset.is_none_or(|reset| reset == 0) {
        *count = start;
    }
    *count += 1;
}

#[inline(never)]
fn note_smaller(floats: &[Option<f64>], integers: &[Option<u128>]) {
    for (&float, &integer) in floats.iter().zip(integers) {
        if float.map(|float| float as u128) < integer {
            fresh_none::<u8>();
        }
    }
}

#[inline(never)]
fn fresh_none<T>() -> Vec<Option<T>> {
    let mut one = Vec::with_capacity(4);
    one.push(None);
    one
}

#[inline(never)]
fn set(limits: &mut Vec<Limits>, index: u64) {
    let shape = match index % 4 {
        0 => Shape::Empty,
        1 => Shape::Small(index as u8),
        2 => Shape::Wide(index),
        _ => Shape::Pair(index as u32, None),
    };
    match index % 3 {
        0 => limits.push(Limits { low: None, high: None, shape }),
        1 => limits.push(Limits { low: Some(index), high: None, shape: Shape::Empty }),
        _ => limits.push(Limits { low: None, high: Some(index as u32), shape }),
    }
}

fn main() {
    let mut all = Vec::new();
    (0..200).for_each(|index| set(&mut all, black_box(index)));
    let mut total: u64 = all.iter().map(|one| u64::from(above(&one.low, black_box(9)) + is_seven(one) + both(one, black_box(9)))).sum();
    let mut highs: Vec<Option<u32>> = Vec::with_capacity(200);
    (0..200).for_each(|index| if black_box(index) % 2 == 0 { highs.push(None) } else { highs.push(Some(black_box(index))) });
    total += count_large(&highs, black_box(5)) as u64;
    let mut sparse = Vec::with_capacity(99);
    for index in 0..99 {
        sparse.push(None);
        if black_box(index % 3 == 0) {
            sparse[index] = Some(index as u32);
        }
    }
    assert_eq!(largest(black_box(&sparse)), 96);
    assert_eq!(black_box(as_float(black_box(&fresh_none()[0]))), None);
    count_or_reset(black_box(&fresh_none()[0]), black_box(3), black_box(&mut 0));
    note_smaller(black_box(&fresh_none()), black_box(&[Some(1)]));
    highs.sort();
    highs.dedup();
    total += all.iter().filter_map(|one| one.low.min(one.high.map(u64::from)).or(one.low)).max().unwrap_or(0);
    all.sort_by_key(|one| (one.shape, one.low));
    let hashed: HashMap<_, _> = all.iter().map(|one| (one.shape, one.high)).collect();
    let sorted: BTreeMap<_, _> = all.iter().map(|one| (one.low, one.shape)).collect();
    let queue: VecDeque<_> = sorted.values().map(|shape| format!("{shape:?}")).collect();
    println!("{total} {} {} {}", highs.len(), hashed.len(), queue.len());
}
