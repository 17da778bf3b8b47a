//! The plain format: a line `NODE R|W ADDRESS [BYTES]` for each access.

use std::io::{ErrorKind, Read};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Access, Action, Event, MOST_NODES, Origin};

const LONGEST_LINE: usize = 1 << 16;
const LONGEST_ACCESS: u64 = 64 << 20;

pub fn read(source: impl Read, mut sink: impl FnMut(Event<'_>) -> Result<()>) -> Result<()> {
    let mut source = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(source);
    let (mut buffer, mut filled, mut number) = (vec![0; LONGEST_LINE + 1], 0, 1_u64);
    let mut follows_return = false;
    loop {
        ensure!(
            filled < LONGEST_LINE,
            "line {number} has {LONGEST_LINE} bytes or more"
        );
        let count = match source.read(&mut buffer[filled..LONGEST_LINE]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            outcome => outcome?,
        };
        // The last line may lack its end.
        buffer[filled + count] = b'\n';
        filled += count.max(1);
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', &buffer[..filled]) {
            let line = &buffer[start..end];
            let ends_pair = follows_return && line.is_empty() && buffer[end] == b'\n';
            (start, follows_return) = (end + 1, buffer[end] == b'\r');
            if let Some(access) = parse(line).with_context(|| quote(number, line))? {
                sink(Event::Access(access)).with_context(|| quote(number, line))?;
            }
            number += u64::from(!ends_pair);
        }
        if count == 0 {
            return Ok(());
        }
        buffer.copy_within(start..filled, 0);
        filled -= start;
    }
}

fn quote(number: u64, line: &[u8]) -> String {
    let start = String::from_utf8_lossy(&line[..line.len().min(80)]);
    format!("line {number}, {start:?}")
}

#[inline]
fn parse(line: &[u8]) -> Result<Option<Access>> {
    let mut fields = (line.split(|byte| matches!(byte, b' ' | b'\t')))
        .filter(|field| !field.is_empty())
        .take_while(|field| field[0] != b'#')
        .fuse();
    let Some(node) = fields.next() else {
        return Ok(None);
    };
    let (Some(action), Some(address), length, None) =
        (fields.next(), fields.next(), fields.next(), fields.next())
    else {
        bail!("expected NODE R|W ADDRESS [BYTES], with spaces or tabs between");
    };
    let Some(node) = integer(node).filter(|node| *node < MOST_NODES as u64) else {
        bail!("the node must be a number from 0 to {}", MOST_NODES - 1);
    };
    let action = match action {
        b"R" | b"r" => Action::Read,
        b"W" | b"w" => Action::Write,
        _ => bail!("the access must be R or W"),
    };
    let Some(address) = integer(address) else {
        bail!("the address must be a number of 64 bits, in decimal or, after 0x, in hexadecimal");
    };
    let length = length.map_or(Some(1), integer);
    let Some(length @ 1..=LONGEST_ACCESS) = length else {
        bail!("the bytes must be a number from 1 to {LONGEST_ACCESS}");
    };
    let Some(end) = address.checked_add(length) else {
        bail!("the access reaches the end of the address space");
    };
    Ok(Some(Access {
        node: node as usize,
        action,
        origin: Origin::Object,
        bytes: address..end,
    }))
}

#[inline]
fn integer(field: &[u8]) -> Option<u64> {
    let (digits, radix) = match field {
        [b'0', b'x' | b'X', digits @ ..] if !digits.is_empty() => (digits, 16),
        _ => (field, 10),
    };
    digits.iter().try_fold(0_u64, |value, digit| {
        let digit = char::from(*digit).to_digit(radix)?;
        value.checked_mul(radix.into())?.checked_add(digit.into())
    })
}
