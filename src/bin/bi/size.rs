//! Sizes in bytes, as people type and read them.

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Reads `4096`, `64K`, `1.5GiB` or `2 gb`. Units are powers of 1,024.
pub fn parse(text: &str) -> Result<usize, String> {
    let bad = || format!("{text:?} is not a size such as 4096, 64M or 1.5GiB");
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit() && c != '.')
            .unwrap_or(text.len()),
    );
    let power = match unit.trim_start() {
        "" | "b" => 0,
        "k" | "kb" | "kib" => 1,
        "m" | "mb" | "mib" => 2,
        "g" | "gb" | "gib" => 3,
        "t" | "tb" | "tib" => 4,
        _ => return Err(bad()),
    };
    let bytes = number.parse::<f64>().map_err(|_| bad())? * 1024_f64.powi(power);
    if bytes > (1_u64 << 53) as f64 {
        Err(format!("{text:?} is too large a size"))
    } else {
        Ok(bytes as usize)
    }
}

/// Writes `512 B`, `64 MiB` or `1.5 GiB`.
pub fn show(bytes: usize) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(UNITS.len() - 1);
    let number = format!("{:.1}", bytes as f64 / 1024_f64.powi(power as i32));
    format!("{} {}", number.trim_end_matches(".0"), UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_back() {
        for (text, bytes, shown) in [
            ("0", 0, "0 B"),
            ("10k", 10 << 10, "10 KiB"),
            (" 1.5 GiB", 3 << 29, "1.5 GiB"),
        ] {
            assert_eq!(parse(text), Ok(bytes));
            assert_eq!(show(bytes), shown);
        }
        for text in ["", "M", "-1", "1e9", "1.2.3", "4 pages", "99999999999T"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
