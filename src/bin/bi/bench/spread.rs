//! A figure, and how much it varied.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Spread {
    pub median: f64,
    pub p25: f64,
    pub p75: f64,
    pub samples: usize,
}

/// At least one measurement, in ascending order.
pub struct Samples(Vec<f64>);

impl Samples {
    pub fn of(values: impl IntoIterator<Item = f64>) -> Samples {
        let mut values: Vec<f64> = values.into_iter().collect();
        assert!(!values.is_empty(), "every experiment takes a sample");
        values.sort_by(f64::total_cmp);
        Samples(values)
    }

    /// Interpolates between the two nearest samples.
    pub fn percentile(&self, percent: f64) -> f64 {
        let rank = percent / 100.0 * (self.0.len() - 1) as f64;
        let (below, above) = (self.0[rank.floor() as usize], self.0[rank.ceil() as usize]);
        below + (above - below) * rank.fract()
    }

    pub fn spread(&self) -> Spread {
        Spread {
            median: self.percentile(50.0),
            p25: self.percentile(25.0),
            p75: self.percentile(75.0),
            samples: self.0.len(),
        }
    }
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Spread {
        Samples::of(values).spread()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn percentiles_interpolate() {
        let samples = Samples::of([40.0, 10.0, 20.0]);
        let Spread {
            median, p25, p75, ..
        } = samples.spread();
        assert_eq!([p25, median, p75], [15.0, 20.0, 30.0]);
        assert_eq!(
            [0.0, 100.0].map(|percent| samples.percentile(percent)),
            [10.0, 40.0]
        );
        assert_eq!(Spread::from_iter([7.0]).p75, 7.0);
    }
}
