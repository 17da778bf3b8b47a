//! The format that emulated nodes record. `docs/replay.md` specifies it.

use std::io::{self, BufReader, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Access, Action, Event, MOST_NODES, Origin};

pub const MAGIC: &[u8; 8] = b"BITRACE\0";
const VERSION: u64 = 1;
const LONGEST_NAME: usize = 4096;
const LONGEST_RANGE: u64 = 1 << 30;
/// Each line that is read or written takes memory, so a damaged length must not reach far.
const LONGEST_ACCESS: u64 = 1 << 20;
const MOST_POLLED_LINES: u64 = 1 << 16;

pub fn read(source: impl Read, mut sink: impl FnMut(Event<'_>) -> Result<()>) -> Result<()> {
    let mut source = BufReader::with_capacity(1 << 16, source);
    let mut header = [[0; 8]; 7];
    (source.read_exact(header.as_flattened_mut())).context("the header is cut short")?;
    let [version, records, failure, ..] = header.map(u64::from_le_bytes);
    ensure!(
        version == VERSION,
        "the trace has format {version}, and this program reads format {VERSION}"
    );
    ensure!(
        failure == 0,
        "the recording stopped early: {}",
        io::Error::from_raw_os_error(failure as i32)
    );
    let mut names = vec![Vec::new(); MOST_NODES];
    for number in 1..=records {
        let mut record = [0; 16];
        match source.read_exact(&mut record) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                bail!("the file ends at record {number} of {records}")
            }
            outcome => outcome?,
        }
        decode(record, &mut names, &mut sink).with_context(|| format!("record {number}"))?;
    }
    Ok(())
}

/// `names` has the text that each node has sent for its next name.
#[inline]
fn decode(
    record: [u8; 16],
    names: &mut [Vec<u8>],
    sink: &mut impl FnMut(Event<'_>) -> Result<()>,
) -> Result<()> {
    let whole = u128::from_le_bytes(record);
    let (kind, detail) = (record[0], usize::from(record[1]));
    let node = usize::from((whole >> 16) as u16);
    let (length, address) = (u64::from((whole >> 32) as u32), (whole >> 64) as u64);
    ensure!(node < MOST_NODES, "node {node} is past {}", MOST_NODES - 1);
    let longest = match kind {
        1 | 2 => LONGEST_ACCESS,
        _ => LONGEST_RANGE,
    };
    let bytes = || match address.checked_add(length) {
        Some(end) if (1..=longest).contains(&length) => Ok(address..end),
        _ => bail!("{length} bytes at {address:#x} are no valid range of 1 to {longest}"),
    };
    match kind {
        // Its node died between claiming the record and filling it.
        0 => Ok(()),
        1..=4 => {
            use Action::{Invalidate, Read, Write, WriteBack};
            let origins = [Origin::Object, Origin::Explicit, Origin::Runtime];
            sink(Event::Access(Access {
                node,
                action: [Read, Write, WriteBack, Invalidate][usize::from(kind) - 1],
                origin: *origins.get(detail).context("its origin is unknown")?,
                bytes: bytes()?,
            }))
        }
        5 => {
            names[node].extend(record[4..].get(..detail).context("its text is too long")?);
            ensure!(names[node].len() <= LONGEST_NAME, "its name is too long");
            Ok(())
        }
        6 => {
            let name = std::mem::take(&mut names[node]);
            sink(Event::Name(bytes()?, &String::from_utf8_lossy(&name)))
        }
        7 => {
            names[node].clear();
            let period = (address != 0).then(|| Duration::from_nanos(address));
            sink(Event::Join { node, period })
        }
        8 if length > MOST_POLLED_LINES => {
            bail!("a pass polls {length} lines, and the most is {MOST_POLLED_LINES}")
        }
        8 => sink(Event::Pass {
            node,
            polled_lines: length,
        }),
        _ => bail!("its kind, {kind}, is unknown"),
    }
}
