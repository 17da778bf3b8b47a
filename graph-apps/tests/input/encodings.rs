//! Compression, encodings and line ends.

use encoding_rs::{SHIFT_JIS, WINDOWS_1251, WINDOWS_1252};

use crate::{gzip, has_note, reads, refuses};

const TEXT: &str = "source,target\nZoë,Ann\nAnn,Bob\n";
const EDGES: &str = "Zoë>Ann Ann>Bob";

#[test]
fn unicode_needs_no_flag() {
    for mark in ["", "\u{feff}"] {
        for line_end in ["\n", "\r\n", "\r"] {
            let text = format!("{mark}{TEXT}").replace('\n', line_end);
            let units = || text.encode_utf16();
            let little: Vec<_> = units().flat_map(u16::to_le_bytes).collect();
            let big = units().flat_map(u16::to_be_bytes).collect();
            for content in [gzip(&little), little, big, text.into_bytes()] {
                reads("g", content, EDGES);
            }
        }
    }
    assert_eq!(
        reads("g", "Zoë Ann\nAnn Zoe\u{308}\n", "Zoë>Ann Ann>Zoë").vertices(),
        2
    );
}

#[test]
fn a_code_page_is_asked_for_only_where_it_matters() {
    assert!(has_note(
        &reads("g", WINDOWS_1252.encode(TEXT).0, EDGES),
        "windows-1252"
    ));
    reads("g", b"# \xc3\xf0\xe0\xf4\nfrom,to,note\n1,2,\xff\n", "1>2");
    for (encoding, label, name) in [
        (WINDOWS_1252, "latin1", "Genève"),
        (WINDOWS_1251, "cp1251", "Омск"),
        (SHIFT_JIS, "cp932", "表ポ"),
    ] {
        let text = format!("from|to\na|{name}\n");
        let content = encoding.encode(&text).0;
        refuses("g", &content, Some(2), "--encoding");
        reads(
            &format!("g --encoding {label}"),
            &content,
            &format!("a>{name}"),
        );
    }
    refuses(
        "g --encoding utf-8",
        WINDOWS_1252.encode(TEXT).0,
        Some(2),
        "not valid",
    );
    refuses("g --encoding morse", TEXT, None, "unknown");
}

#[test]
fn gzip_is_known_by_its_content() {
    let (first, second) = TEXT.split_at(16);
    reads("g.txt", [gzip(first), gzip(second)].concat(), EDGES);
    reads("g.gz", gzip(gzip(TEXT)), EDGES);
    reads("g.gz", TEXT, EDGES);
    refuses("g.gz", gzip(""), None, "empty");
}

#[test]
fn a_damaged_archive_is_refused() {
    let mut archive = gzip(TEXT);
    for length in 2..archive.len() {
        refuses("g.gz", &archive[..length], None, "truncated");
    }
    let checksum = archive.len() - 8;
    archive[checksum] ^= 1;
    refuses("g.gz", archive, None, "corrupt");
}
