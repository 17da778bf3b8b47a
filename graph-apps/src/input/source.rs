//! Opens a file or standard input, and undoes gzip and any known encoding.

use std::fs::File;
use std::io::{self, Cursor, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use super::Error;
use super::error::refuse;

pub(super) type Stream = Box<dyn Read + Send>;

const PEEK: u64 = 4096;
const GZIP: &[u8] = b"\x1f\x8b";
/// Browsers and web servers sometimes compress an archive again.
const GZIP_LAYERS: usize = 2;
/// Where a signature is, what it is, and what to tell the user.
const FOREIGN: &[(usize, &[u8], &str)] = &[
    (
        0,
        b"PK\x03\x04",
        "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    ),
    (
        0,
        b"\xd0\xcf\x11\xe0",
        "an Excel workbook; save the sheet as CSV",
    ),
    (
        4,
        b"1AY&SY",
        "compressed with bzip2; pipe it through bzcat and give `-` as the file",
    ),
    (
        0,
        b"\xfd7zXZ\0",
        "compressed with xz; pipe it through xzcat and give `-` as the file",
    ),
    (
        0,
        b"\x28\xb5\x2f\xfd",
        "compressed with zstd; pipe it through zstdcat and give `-` as the file",
    ),
    (
        257,
        b"ustar\0",
        "a tar archive; unpack it and give the graph inside",
    ),
    (
        257,
        b"ustar  \0",
        "a tar archive; unpack it and give the graph inside",
    ),
    (0, b"\xff\xfe\0\0", "UTF-32; save it as UTF-8"),
    (0, b"\0\0\xfe\xff", "UTF-32; save it as UTF-8"),
];

pub(super) struct Source {
    /// UTF-8 if the encoding is known; otherwise the bytes as they are.
    pub text: Stream,
    pub encoding_known: bool,
    pub meter: Meter,
}

/// How much of the file, as stored, has been read.
#[derive(Clone)]
pub(super) struct Meter {
    done: Arc<AtomicU64>,
    pub total: Option<u64>,
}

impl Meter {
    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }
}

pub(super) fn open(path: &Path, encoding: Option<&str>) -> Result<Source, Error> {
    let named = encoding.map(encoding_named).transpose()?;
    let (stored, total): (Stream, _) = if path == Path::new("-") {
        (Box::new(io::stdin()), None)
    } else {
        let file = File::open(path).map_err(unreadable)?;
        let regular = file.metadata().ok().filter(|about| about.is_file());
        (Box::new(file), regular.map(|about| about.len()))
    };
    let meter = Meter {
        done: Arc::default(),
        total,
    };
    let mut stream: Stream = Box::new(Metered(stored, meter.clone()));
    let mut start = peek(&mut stream)?;
    for _ in 0..GZIP_LAYERS {
        if start.starts_with(GZIP) {
            stream = Box::new(Gunzip(MultiGzDecoder::new(
                Cursor::new(start).chain(stream),
            )));
            start = peek(&mut stream)?;
        }
    }
    for (offset, signature, what) in FOREIGN {
        if start
            .get(*offset..)
            .is_some_and(|rest| rest.starts_with(signature))
        {
            refuse!("this is {what}");
        }
    }

    let marked = Encoding::for_bom(&start);
    start.drain(..marked.map_or(0, |(_, length)| length));
    let encoding = marked
        .map(|(encoding, _)| encoding)
        .or(named)
        .or_else(|| unmarked_utf16(&start));
    if encoding != Some(UTF_16LE) && encoding != Some(UTF_16BE) && is_binary(&start) {
        refuse!(
            "this is binary data, not a graph as text; if it is UTF-16, pass --encoding utf-16le"
        );
    }
    let mut text: Stream = Box::new(Cursor::new(start).chain(stream));
    if encoding.is_some_and(|encoding| encoding != UTF_8) {
        text = Box::new(
            DecodeReaderBytesBuilder::new()
                .encoding(encoding)
                .build(text),
        );
    }
    Ok(Source {
        text,
        encoding_known: encoding.is_some(),
        meter,
    })
}

pub(super) fn unreadable(error: io::Error) -> Error {
    Error::new(error.to_string())
}

fn peek(stream: &mut Stream) -> Result<Vec<u8>, Error> {
    let mut start = Vec::new();
    stream
        .take(PEEK)
        .read_to_end(&mut start)
        .map_err(unreadable)?;
    Ok(start)
}

fn encoding_named(name: &str) -> Result<&'static Encoding, Error> {
    let lower = name.to_ascii_lowercase();
    // What Windows and Python call the encodings that the web knows by other labels.
    let label = match lower.as_str() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "latin-1" => "latin1",
        "macroman" | "mac-roman" => "macintosh",
        "utf16" | "utf-16-le" => "utf-16le",
        "utf-16-be" => "utf-16be",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        Some(encoding) => Ok(encoding),
        None => refuse!(
            "--encoding {name:?} is unknown; try a name such as utf-8, windows-1252, shift_jis \
             or gbk"
        ),
    }
}

/// Separators and digits are ASCII, so in UTF-16 one byte of many pairs is zero.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let pairs = start.as_chunks::<2>().0;
    let is_text = |unit: u16| unit >= 0x20 || matches!(unit, 9 | 10 | 13);
    let fits = |unit: fn([u8; 2]) -> u16| {
        let units = || pairs.iter().map(|&pair| unit(pair));
        units().all(is_text) && units().filter(|&unit| unit < 0x80).count() * 4 > pairs.len()
    };
    if fits(u16::from_le_bytes) {
        Some(UTF_16LE)
    } else {
        fits(u16::from_be_bytes).then_some(UTF_16BE)
    }
}

fn is_binary(start: &[u8]) -> bool {
    let controls = start
        .iter()
        .filter(|byte| byte.is_ascii_control() && !byte.is_ascii_whitespace());
    controls.count() > 3 + start.len() / 20
}

struct Metered(Stream, Meter);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.done.fetch_add(count as u64, Relaxed);
        Ok(count)
    }
}

/// Says in plain words what is wrong with an archive.
struct Gunzip<R>(MultiGzDecoder<R>);

impl<R: Read> Read for Gunzip<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => {
                io::Error::other("the gzip archive is truncated; fetch or copy it again")
            }
            io::ErrorKind::InvalidInput | io::ErrorKind::InvalidData => {
                io::Error::other(format!("the gzip archive is corrupt ({error})"))
            }
            _ => error,
        })
    }
}
