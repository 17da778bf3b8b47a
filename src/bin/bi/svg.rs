//! Line plots as SVG.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::prelude::*;

/// From the palette of Okabe and Ito, which colour-blind readers can tell apart.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0x00, 0x00, 0x00),
    RGBColor(0x99, 0x99, 0x99),
];
const FONT: &str = "sans-serif";
const WIDTH: u32 = 560;
const CHART_HEIGHT: u32 = 340;
const LEGEND_ROW_HEIGHT: u32 = 20;
const MOST_TICKS: usize = 7;

pub struct Plot {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    /// In the order in which the line joins them. Those that the axes cannot show are left out.
    pub points: Vec<Point>,
}

#[derive(Clone, Copy)]
pub struct Point {
    pub x: f64,
    pub y: f64,
    /// The lower and upper end of a whisker.
    pub spread: Option<(f64, f64)>,
}

pub struct Axis {
    label: String,
    /// `None` on a linear axis.
    base: Option<f64>,
    show: fn(f64) -> String,
}

impl Axis {
    /// A linear axis, which includes zero.
    pub fn linear(label: &str) -> Self {
        Self {
            label: label.to_owned(),
            base: None,
            show: |value| format!("{}", (value * 1e9).round() / 1e9),
        }
    }

    /// A logarithmic axis with ticks at powers of `base`.
    pub fn log(label: &str, base: u32) -> Self {
        Self {
            base: Some(base.into()),
            ..Self::linear(label)
        }
    }

    /// Labels the ticks with `show`.
    pub fn ticks(self, show: fn(f64) -> String) -> Self {
        Self { show, ..self }
    }

    /// Where `value` lies along the axis; not finite if it has no place there.
    fn position(&self, value: f64) -> f64 {
        self.base.map_or(value, |base| value.log(base))
    }

    fn tick_label(&self, position: f64) -> String {
        (self.show)(self.base.map_or(position, |base| base.powf(position)))
    }

    fn scale(&self, positions: impl Iterator<Item = f64> + Clone) -> Scale {
        let low = positions.clone().reduce(f64::min).unwrap_or(0.0);
        let high = positions.reduce(f64::max).unwrap_or(1.0);
        let (low, high) = match self.base {
            Some(_) => ((low + 1e-9).floor(), (high - 1e-9).ceil()),
            None => (low.min(0.0), high.max(0.0)),
        };
        let high = if high > low { high } else { low + 1.0 };
        let least_step = (high - low) / (MOST_TICKS - 1) as f64;
        if self.base.is_some() {
            let step = least_step.ceil();
            return Scale { low, high, step };
        }
        let decade = 10_f64.powf(least_step.log10().floor());
        let round_steps = [1.0, 2.0, 5.0].map(|factor| factor * decade);
        let step = round_steps.into_iter().find(|&step| step >= least_step);
        let step = step.unwrap_or(10.0 * decade);
        Scale {
            low: (low / step).floor() * step,
            high: (high / step).ceil() * step,
            step,
        }
    }
}

/// A span of positions with evenly spaced ticks.
struct Scale {
    low: f64,
    high: f64,
    step: f64,
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, position: &f64, (start, end): (i32, i32)) -> i32 {
        let share = (position - self.low) / (self.high - self.low);
        start + (share * f64::from(end - start)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        let steps = ((self.high - self.low) / self.step + 1e-9) as u32;
        (0..=steps)
            .map(|tick| self.low + f64::from(tick) * self.step)
            .collect()
    }

    fn range(&self) -> Range<f64> {
        self.low..self.high
    }
}

impl Plot {
    /// An `<svg>` element, for a file of its own or a page. All text in it is escaped.
    pub fn to_svg(&self) -> String {
        let mut svg = String::new();
        self.draw(&mut svg)
            .expect("drawing into a string does not fail");
        svg
    }

    /// The points of a series, as positions along the axes.
    fn positions(&self, series: &Series) -> Vec<Point> {
        let place = |point: &Point| Point {
            x: self.x.position(point.x),
            y: self.y.position(point.y),
            spread: (point.spread)
                .map(|(low, high)| (self.y.position(low), self.y.position(high)))
                .filter(|(low, high)| low.is_finite() && high.is_finite()),
        };
        (series.points.iter().map(place))
            .filter(|point| point.x.is_finite() && point.y.is_finite())
            .collect()
    }

    fn draw(&self, svg: &mut String) -> Result<(), DrawingAreaErrorKind<std::io::Error>> {
        let lines: Vec<_> = self.series.iter().map(|s| self.positions(s)).collect();
        let points = lines.iter().flatten();
        let x = self.x.scale(points.clone().map(|point| point.x));
        let y = self.y.scale(points.flat_map(|point| {
            let (low, high) = point.spread.unwrap_or((point.y, point.y));
            [low, point.y, high]
        }));

        let longest_name = self.series.iter().map(|s| s.name.chars().count()).max();
        let entry_width = 44 + 7 * longest_name.unwrap_or(0).min(60) as u32;
        let columns = ((WIDTH - 70) / entry_width).max(1);
        let height = CHART_HEIGHT + (lines.len() as u32).div_ceil(columns) * LEGEND_ROW_HEIGHT;
        let page = SVGBackend::with_string(svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let (top, legend) = page.split_vertically(CHART_HEIGHT);
        let mut chart = ChartBuilder::on(&top)
            .caption(&self.title, (FONT, 19))
            .margin(8)
            .margin_right(28)
            .x_label_area_size(44)
            .y_label_area_size(66)
            .build_cartesian_2d(x, y)?;
        chart
            .configure_mesh()
            .light_line_style(TRANSPARENT)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 15))
            .axis_desc_style((FONT, 16))
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .x_label_formatter(&|&position| self.x.tick_label(position))
            .y_label_formatter(&|&position| self.y.tick_label(position))
            .draw()?;

        for (index, (series, line)) in (0..).zip(self.series.iter().zip(&lines)) {
            let colour = COLOURS[index as usize % COLOURS.len()];
            let stroke = colour.stroke_width(2);
            let path = line.iter().map(|point| (point.x, point.y));
            chart.draw_series(LineSeries::new(path.clone(), stroke))?;
            chart.draw_series(path.map(|at| Circle::new(at, 2, colour.filled())))?;
            chart.draw_series(line.iter().filter_map(|point| {
                let (low, high) = point.spread?;
                let ends = [(point.x, low), (point.x, high)];
                Some(PathElement::new(ends, colour.mix(0.45).stroke_width(3)))
            }))?;
            let left = (70 + index % columns * entry_width) as i32;
            let top = (index / columns * LEGEND_ROW_HEIGHT) as i32;
            let key = [(left, top + 6), (left + 20, top + 6)];
            legend.draw(&PathElement::new(key, colour.stroke_width(3)))?;
            legend.draw(&Text::new(&*series.name, (left + 26, top), (FONT, 16)))?;
        }
        page.present()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plot(name: &str, points: &[(f64, f64)]) -> String {
        let point = |&(x, y)| Point {
            x,
            y,
            spread: Some((y - 1.0, y + 1.0)),
        };
        let plot = Plot {
            title: name.to_owned(),
            x: Axis::log(name, 2).ticks(|x| format!("{x} lines")),
            y: Axis::linear(name),
            series: vec![Series {
                name: name.to_owned(),
                points: points.iter().map(point).collect(),
            }],
        };
        plot.to_svg()
    }

    #[test]
    fn text_stays_text() {
        let svg = plot("<b>&", &[(1.0, 2.0), (64.0, 3.0)]);
        assert_eq!(svg.matches("&lt;b&gt;&amp;").count(), 4);
        assert!(!svg.contains("<b>") && svg.contains("64 lines"));
    }

    #[test]
    fn points_without_a_place_are_left_out() {
        let svg = plot("a", &[(0.0, 1.0), (2.0, f64::NAN), (4.0, 0.0)]);
        assert_eq!(svg.matches("<circle").count(), 1);
        assert_eq!(plot("a", &[]).matches("<circle").count(), 0);
    }
}
