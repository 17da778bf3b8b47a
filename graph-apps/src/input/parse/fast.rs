//! Parses tidy lines of numbers, eight digits at a time.
//!
//! It never reports an error. It stops at the first line that holds any surprise, and leaves that
//! line to the general parser, which defines what a line means.

use super::Batch;
use super::number::{self, Mark};
use super::records::{BLANKS, Dialect};
use crate::input::layout::{Layout, Shape};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Tag(u8),
    Source,
    Target,
    Weight,
    Unused,
}

pub struct Plan {
    roles: Vec<Role>,
    dialect: Dialect,
    mark: Mark,
    lowest: u64,
    highest: u64,
}

impl Plan {
    pub fn new(layout: &Layout) -> Option<Self> {
        let Shape::Edges(columns) = &layout.shape else {
            return None;
        };
        if !layout.naming.is_numeric() || !(columns.least..=columns.most).contains(&columns.usual) {
            return None;
        }
        let mut roles = vec![Role::Unused; columns.usual];
        *roles.get_mut(columns.ends[0])? = Role::Source;
        *roles.get_mut(columns.ends[1])? = Role::Target;
        if let Some(column) = columns.weight {
            *roles.get_mut(column)? = Role::Weight;
        }
        if let Some(tag) = columns.tag {
            roles[0] = Role::Tag(tag);
        }
        Some(Self {
            roles,
            dialect: layout.dialect,
            mark: columns.mark,
            lowest: layout.lowest,
            highest: layout.highest[0].min(layout.highest[1]),
        })
    }

    /// Adds the tidy lines at the start of `text` to `batch`, and returns their length in bytes.
    pub fn parse(&self, text: &[u8], batch: &mut Batch) -> usize {
        use Role::{Source, Target, Unused, Weight};
        // With its roles constant, the loop over the fields compiles to straight code.
        match self.roles[..] {
            [Source, Target] => self.lines(&[Source, Target], text, batch),
            [Source, Target, Weight] => self.lines(&[Source, Target, Weight], text, batch),
            [Source, Target, Unused] => self.lines(&[Source, Target, Unused], text, batch),
            _ => self.lines(&self.roles, text, batch),
        }
    }

    #[inline(always)]
    fn lines(&self, roles: &[Role], text: &[u8], batch: &mut Batch) -> usize {
        let mut done = 0;
        while let Some((edge, weight, next)) = self.line(roles, text, done) {
            batch.edges.push(edge);
            if let Some(weight) = weight {
                batch.weights.push(weight);
            }
            done = next;
        }
        done
    }

    #[inline(always)]
    fn line(
        &self,
        roles: &[Role],
        text: &[u8],
        mut at: usize,
    ) -> Option<([u64; 2], Option<f32>, usize)> {
        let (mut edge, mut weight) = ([0; 2], None);
        for (column, &role) in roles.iter().enumerate() {
            if column > 0 {
                let byte = *text.get(at)?;
                if byte != self.dialect.separator
                    && !(byte == b'\t' && self.dialect.separator == BLANKS)
                {
                    return None;
                }
                at += 1;
            }
            while *text.get(at)? == b' ' {
                at += 1;
            }
            match role {
                Role::Tag(tag) => at = (text[at] == tag).then_some(at + 1)?,
                Role::Source => (edge[0], at) = self.id(text, at)?,
                Role::Target => (edge[1], at) = self.id(text, at)?,
                Role::Weight => {
                    (weight, at) = self
                        .weight(text, at)
                        .map(|(value, end)| (Some(value), end))?
                }
                Role::Unused => at = self.plain_field_end(text, at)?,
            }
        }
        loop {
            match *text.get(at)? {
                b'\n' => return Some((edge, weight, at + 1)),
                byte if byte == b'\r' || byte == b' ' || byte == self.dialect.separator => at += 1,
                _ => return None,
            }
        }
    }

    #[inline(always)]
    fn id(&self, text: &[u8], at: usize) -> Option<(u64, usize)> {
        let (id, end) = digits(text, at)?;
        let padded = (text[at] == b'0') & (end - at > 1);
        (!padded && self.lowest <= id && id <= self.highest).then_some((id, end))
    }

    #[inline(always)]
    fn weight(&self, text: &[u8], at: usize) -> Option<(f32, usize)> {
        if let Some((value, end)) = digits(text, at)
            && self.ends_field(*text.get(end)?)
        {
            return Some((value as f64 as f32, end));
        }
        let end = self.plain_field_end(text, at)?;
        Some((number::weight(&text[at..end], self.mark).ok()?, end))
    }

    /// The end of a field that cannot be empty, quoted or a comment.
    #[inline(always)]
    fn plain_field_end(&self, text: &[u8], at: usize) -> Option<usize> {
        let length = text[at..].iter().position(|&byte| self.ends_field(byte))?;
        let plain = text[at].is_ascii_alphanumeric() || matches!(text[at], b'-' | b'.');
        (plain && length > 0).then_some(at + length)
    }

    #[inline(always)]
    fn ends_field(&self, byte: u8) -> bool {
        self.dialect.ends_field(byte) || byte == b'\r'
    }
}

/// The digits at `at` and where they end; `None` if there are none, or too near the text's end.
#[inline(always)]
fn digits(text: &[u8], at: usize) -> Option<(u64, usize)> {
    const POWERS: [u64; 9] = [
        1,
        10,
        100,
        1_000,
        10_000,
        100_000,
        1_000_000,
        10_000_000,
        100_000_000,
    ];
    let (mut value, mut count) = eight_digits(text, at)?;
    let mut end = at + count;
    while count == 8 && text.get(end)?.is_ascii_digit() {
        let more;
        (more, count) = eight_digits(text, end)?;
        value = value.checked_mul(POWERS[count])?.checked_add(more)?;
        end += count;
    }
    Some((value, end))
}

/// The value and the number of the one to eight digits at `at`.
#[inline(always)]
fn eight_digits(text: &[u8], at: usize) -> Option<(u64, usize)> {
    const EACH: u64 = 0x0101_0101_0101_0101;
    let word = u64::from_le_bytes(*text.get(at..)?.first_chunk()?) ^ (EACH * 0x30);
    // Sets the top bit of each byte above 9. A carry can only disturb the bytes after such a one.
    let others = (word.wrapping_add(EACH * 0x76) | word) & (EACH * 0x80);
    let count = others.trailing_zeros() as usize / 8;
    if count == 0 {
        return None;
    }
    // Shift zeros in before the digits, then join neighbours into twos, fours and the eight.
    let ones = word << (64 - 8 * count);
    let twos = (ones.wrapping_mul(10 << 8 | 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (twos.wrapping_mul(100 << 16 | 1) >> 16) & 0x0000_ffff_0000_ffff;
    Some((fours.wrapping_mul(10_000 << 32 | 1) >> 32, count))
}
