//! Brings a vertex's name to one spelling: UTF-8, composed, with plain spaces.

use std::borrow::Cow;

use encoding_rs::{Encoding, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

use crate::input::Error;
use crate::input::error::{refuse, shown};

const MAX_BYTES: usize = 64 << 10;

pub struct Name<'a> {
    pub text: Cow<'a, [u8]>,
    /// Whether it was taken to be windows-1252.
    pub legacy: bool,
}

pub fn clean(field: &[u8], encoding_known: bool) -> Result<Name<'_>, Error> {
    if field.len() > MAX_BYTES {
        refuse!(
            "the name {} is longer than the limit of {MAX_BYTES} bytes",
            shown(field)
        );
    }
    if field.iter().all(|byte| (b' '..=b'~').contains(byte)) {
        return Ok(Name {
            text: field.into(),
            legacy: false,
        });
    }
    let (text, legacy) = match str::from_utf8(field) {
        // A decoder puts U+FFFD for whatever it cannot read, which could merge two names.
        Ok(text) if !(encoding_known && text.contains('\u{fffd}')) => (text.into(), false),
        _ if encoding_known => refuse!(
            "the name {} is not valid in the encoding that a byte-order mark or --encoding gave",
            shown(field)
        ),
        _ => (western(field)?, true),
    };
    let text = text.replace("\r\n", " ").replace(char::is_whitespace, " ");
    if text.contains(char::is_control) {
        refuse!("the name {} has a control character", shown(field));
    }
    Ok(Name {
        text: text.trim().nfc().collect::<String>().into_bytes().into(),
        legacy,
    })
}

/// Reads a name that is not UTF-8, if it is plainly Latin and the Latin code pages agree on it.
fn western(field: &[u8]) -> Result<Cow<'_, str>, Error> {
    let read = |encoding: &'static Encoding| encoding.decode_without_bom_handling(field).0;
    let count = |test: fn(&u8) -> bool| field.iter().filter(|byte| test(byte)).count();
    let is_latin = count(u8::is_ascii_alphabetic) >= count(|byte| !byte.is_ascii());
    let partly_utf8 = field.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let text = read(WINDOWS_1252);
    if is_latin && !partly_utf8 && text == read(WINDOWS_1250) {
        return Ok(text);
    }
    let rival = if is_latin { WINDOWS_1250 } else { WINDOWS_1251 };
    refuse!(
        "a name is not UTF-8, and the file does not say which code page it is in; pass --encoding, \
         such as windows-1252 (it reads {}), {} ({}), shift_jis, gbk or euc-kr",
        shown(text.as_bytes()),
        rival.name(),
        shown(read(rival).as_bytes())
    )
}
