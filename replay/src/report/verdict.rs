//! Who wins.

use serde::Serialize;

use super::Model;
use crate::traffic::Traffic;

#[derive(Debug, Serialize)]
pub struct Verdict {
    pub summary: String,
    pub deliveries: Contest,
    pub delivered_bytes: Contest,
}

/// The models, compared by one cost.
#[derive(Debug, Serialize)]
pub struct Contest {
    pub best_coherent: &'static str,
    /// Our cost over that model's, unless the trace is plain.
    pub ratio: Option<f64>,
    /// A tie goes to coherence.
    pub winner: &'static str,
}

impl Contest {
    fn of(models: &[Model], cost: fn(&Traffic) -> u64) -> Contest {
        let cost = |model: &Model| cost(&model.traffic);
        let coherent = models.iter().filter(|model| model.polling.is_none());
        let best = (coherent.min_by_key(|model| cost(model))).expect("a model is always chosen");
        let ours = models.iter().find(|model| model.polling.is_some());
        let winner = ours.filter(|ours| cost(ours) < cost(best)).unwrap_or(best);
        Contest {
            best_coherent: best.name,
            ratio: ours.map(|ours| cost(ours) as f64 / cost(best) as f64),
            winner: winner.name,
        }
    }

    fn is_ours(&self) -> bool {
        self.winner != self.best_coherent
    }
}

impl Verdict {
    pub fn of(models: &[Model]) -> Verdict {
        let deliveries = Contest::of(models, |traffic| traffic.deliveries);
        let delivered_bytes = Contest::of(models, |traffic| traffic.delivered_bytes);
        let on_a_bus = Contest::of(models, |traffic| traffic.messages);
        Verdict {
            summary: summary(&deliveries, &delivered_bytes, &on_a_bus),
            deliveries,
            delivered_bytes,
        }
    }
}

fn summary(messages: &Contest, bytes: &Contest, on_a_bus: &Contest) -> String {
    let (fewest, lightest) = (messages.best_coherent, bytes.best_coherent);
    let Some((message_ratio, byte_ratio)) = messages.ratio.zip(bytes.ratio) else {
        return format!(
            "Of the models, {fewest} delivers the fewest messages. A plain trace has no flushes, \
             so Bounded Incoherence is not among them."
        );
    };
    let winner = match (messages.is_ours(), bytes.is_ours()) {
        (true, true) => "Bounded Incoherence wins",
        (true, false) => "Bounded Incoherence wins on messages, and coherence wins on bytes",
        (false, true) => "Coherence wins on messages, and Bounded Incoherence on bytes",
        (false, false) => "Coherence wins",
    };
    let mut summary = format!(
        "{winner}. Against the best coherent model for each, Bounded Incoherence delivers \
         {message_ratio:.2}x the messages ({fewest}) and {byte_ratio:.2}x the bytes ({lightest})."
    );
    if messages.is_ours() && !on_a_bus.is_ours() {
        summary += &format!(
            " Where a broadcast costs no more than one message, coherence wins with {}.",
            on_a_bus.winner
        );
    }
    summary
}
