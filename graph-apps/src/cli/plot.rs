//! The SVG plot of `compare`: time, lines flushed and bytes sent, as bars grouped by node count.

use super::compare::Point;
use crate::SyncMode;

/// The palette of Okabe and Ito, which colour-blind readers can tell apart.
pub(super) const COLOURS: [&str; 8] = [
    "#0072b2", "#009e73", "#e69f00", "#d55e00", "#cc79a7", "#56b4e9", "#f0e442", "#000000",
];
const SHADE: &str = "#ececec";
const LONGEST_TITLE: usize = 90;

const PANEL_WIDTH: f64 = 380.0;
const WIDTH: f64 = 3.0 * PANEL_WIDTH + 20.0;
const HEIGHT: f64 = 450.0;
/// The room for a panel's axis labels.
const MARGIN: f64 = 60.0;
const TOP: f64 = 130.0;
const BOTTOM: f64 = 370.0;

struct Panel {
    title: &'static str,
    /// The bar's height, and the ends of its whisker.
    measure: fn(&Point) -> [f64; 3],
}

const PANELS: [Panel; 3] = [
    Panel {
        title: "Compute time (seconds)",
        measure: |point| {
            [
                point.median.compute_seconds,
                point.fastest_seconds,
                point.slowest_seconds,
            ]
        },
    },
    Panel {
        title: "Cache lines flushed",
        measure: |point| [point.lines_flushed() as f64; 3],
    },
    Panel {
        title: "Bytes sent",
        measure: |point| [point.median.bytes_sent as f64; 3],
    },
];

/// `points` are sorted by node count, and each count has the same modes in the same order.
pub(super) fn draw([title, details]: &[String; 2], points: &[Point]) -> String {
    let groups: Vec<&[Point]> = points
        .chunk_by(|a, b| a.median.nodes == b.median.nodes)
        .collect();
    let mut svg = Svg(format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{HEIGHT}\" \
         viewBox=\"0 0 {WIDTH} {HEIGHT}\" font-family=\"sans-serif\">\n<title>{}</title>\n",
        escape(title)
    ));
    svg.rectangle([0.0, 0.0], [WIDTH, HEIGHT], "white");
    let title: String = title.chars().take(LONGEST_TITLE).collect();
    svg.text([WIDTH / 2.0, 30.0], 18, "middle", &title);
    svg.text([WIDTH / 2.0, 52.0], 12, "middle", details);
    svg.legend(groups[0].iter().map(|point| point.median.sync));
    for (column, panel) in (0..).zip(&PANELS) {
        svg.panel(panel, f64::from(column) * PANEL_WIDTH + MARGIN, &groups);
    }
    let mut footnote = "Whiskers span the fastest and the slowest run.".to_owned();
    if points.iter().any(|point| point.oversubscribed) {
        footnote += " * Shaded: more nodes (times threads) than cores, so they took turns.";
    }
    svg.text([WIDTH / 2.0, HEIGHT - 14.0], 12, "middle", &footnote);
    svg.0 + "</svg>\n"
}

struct Svg(String);

impl Svg {
    fn legend(&mut self, modes: impl ExactSizeIterator<Item = SyncMode>) {
        const ENTRY_WIDTH: f64 = 120.0;
        let mut x = (WIDTH - modes.len() as f64 * ENTRY_WIDTH) / 2.0 + 15.0;
        for (mode, colour) in modes.zip(COLOURS) {
            self.rectangle([x, 70.0], [x + 13.0, 83.0], colour);
            self.text([x + 19.0, 81.0], 13, "start", &mode.to_string());
            x += ENTRY_WIDTH;
        }
    }

    fn panel(&mut self, panel: &Panel, left: f64, groups: &[&[Point]]) {
        let right = left + PANEL_WIDTH - MARGIN;
        let points = groups.iter().copied().flatten();
        let most = points
            .map(|point| (panel.measure)(point)[2])
            .fold(0.0, f64::max);
        let step = tick_step(most);
        let ticks = (most / step).ceil().max(1.0);
        let y = |value: f64| BOTTOM - (BOTTOM - TOP) * value / (ticks * step);
        let group_width = (right - left) / groups.len() as f64;
        let placed = || {
            (0..)
                .map(|index| left + f64::from(index) * group_width)
                .zip(groups)
        };

        for (x, group) in placed() {
            let mut label = group[0].median.nodes.to_string();
            if group[0].oversubscribed {
                self.rectangle([x, TOP], [x + group_width, BOTTOM], SHADE);
                label.push('*');
            }
            self.text([x + group_width / 2.0, BOTTOM + 18.0], 12, "middle", &label);
        }
        for value in (0..=ticks as u32).map(|tick| f64::from(tick) * step) {
            self.line([left, y(value)], [right, y(value)], "#c8c8c8");
            self.text(
                [left - 6.0, y(value) + 4.0],
                11,
                "end",
                &short_number(value),
            );
        }
        for (start, group) in placed() {
            let bar_width = group_width / (group.len() + 1) as f64;
            let mut x = start + bar_width / 2.0;
            for (point, colour) in group.iter().zip(COLOURS) {
                let [value, low, high] = (panel.measure)(point);
                self.rectangle([x, y(value)], [x + bar_width * 0.9, BOTTOM], colour);
                if low < high {
                    let middle = x + bar_width * 0.45;
                    self.line([middle, y(low)], [middle, y(high)], "black");
                }
                x += bar_width;
            }
        }
        self.line([left, BOTTOM], [right, BOTTOM], "black");
        self.text(
            [(left + right) / 2.0, TOP - 12.0],
            14,
            "middle",
            panel.title,
        );
        self.text([(left + right) / 2.0, BOTTOM + 38.0], 12, "middle", "nodes");
    }

    fn rectangle(&mut self, [x, y]: [f64; 2], [right, bottom]: [f64; 2], fill: &str) {
        let (width, height) = (right - x, bottom - y);
        self.0 += &format!(
            "<rect x=\"{x:.1}\" y=\"{y:.1}\" width=\"{width:.1}\" height=\"{height:.1}\" fill=\"{fill}\"/>\n"
        );
    }

    fn line(&mut self, [x1, y1]: [f64; 2], [x2, y2]: [f64; 2], stroke: &str) {
        self.0 += &format!(
            "<line x1=\"{x1:.1}\" y1=\"{y1:.1}\" x2=\"{x2:.1}\" y2=\"{y2:.1}\" stroke=\"{stroke}\"/>\n"
        );
    }

    fn text(&mut self, [x, y]: [f64; 2], size: u32, anchor: &str, text: &str) {
        let text = escape(text);
        self.0 += &format!(
            "<text x=\"{x:.1}\" y=\"{y:.1}\" font-size=\"{size}\" text-anchor=\"{anchor}\">{text}</text>\n"
        );
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// 1, 2 or 5 times a power of ten, such that at most six steps reach `most`.
fn tick_step(most: f64) -> f64 {
    if most <= 0.0 {
        return 1.0;
    }
    let power = 10f64.powf((most / 6.0).log10().floor());
    let mut steps = [1.0, 2.0, 5.0].into_iter().map(|factor| factor * power);
    steps
        .find(|step| 6.0 * step >= most)
        .unwrap_or(10.0 * power)
}

fn short_number(value: f64) -> String {
    let units = [(1e12, " T"), (1e9, " G"), (1e6, " M"), (1e3, " k")];
    let (scale, unit) = units
        .into_iter()
        .find(|&(scale, _)| value >= scale)
        .unwrap_or((1.0, ""));
    format!("{}{unit}", (value / scale * 1e9).round() / 1e9)
}
