//! `#[derive(Plain)]`. Use it through the `bounded-incoherence` crate, which documents it.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{Attribute, Data, DeriveInput, Error, Path, Result, parse_macro_input, parse_quote};

/// Implements `Plain` for a `#[repr(C)]` struct of `Plain` fields with no padding.
#[proc_macro_derive(Plain, attributes(plain))]
pub fn derive_plain(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    expand(parse_macro_input!(input))
        .unwrap_or_else(Error::into_compile_error)
        .into()
}

fn expand(mut input: DeriveInput) -> Result<TokenStream> {
    let name = &input.ident;
    let Data::Struct(data) = &input.data else {
        let reason = "only a struct can be `Plain`: every bit pattern must be a valid value";
        return Err(Error::new_spanned(name, reason));
    };
    check_representation(&input)?;

    let library = library_path(&input)?;
    for parameter in input.generics.type_params_mut() {
        parameter.bounds.push(parse_quote!(#library::Plain));
    }
    let (impl_generics, type_generics, bounds) = input.generics.split_for_impl();
    let types: Vec<_> = data.fields.iter().map(|field| &field.ty).collect();
    let members: Vec<_> = data.fields.members().collect();
    let labels = members
        .iter()
        .map(|member| member.to_token_stream().to_string());
    let label = name.to_string();
    let padded = format!("`{name}` has padding: reorder its fields or add one that fills the gap");
    // A generic type is checked where it enters a pool, any other one right here.
    let check_now = input
        .generics
        .params
        .is_empty()
        .then(|| quote!(const _: () = <#name as #library::Plain>::NO_PADDING;));

    Ok(quote! {
        // SAFETY: the layout is fixed, each field is `Plain`, and `NO_PADDING` rejects gaps.
        unsafe impl #impl_generics #library::Plain for #name #type_generics #bounds {
            const HAS_LINKS: bool = false #(|| <#types as #library::Plain>::HAS_LINKS)*;
            const NO_PADDING: () = {
                #(let () = <#types as #library::Plain>::NO_PADDING;)*
                let fields = 0 #(+ ::core::mem::size_of::<#types>())*;
                ::core::assert!(::core::mem::size_of::<Self>() == fields, #padded);
            };

            fn describe(shape: &mut #library::__private::Shape) {
                shape.record::<Self>(#label, |shape| {
                    #(shape.field::<#types>(#labels);)*
                });
            }

            fn each_link(&self, visit: &mut dyn FnMut(&#library::__private::LinkWord)) {
                #(#library::Plain::each_link(&self.#members, visit);)*
            }
        }
        #check_now
    })
}

fn library_path(input: &DeriveInput) -> Result<Path> {
    let mut library = parse_quote!(::bounded_incoherence);
    for attribute in attributes(input, "plain") {
        attribute.parse_nested_meta(|setting| {
            if !setting.path.is_ident("crate") {
                return Err(setting.error("the only setting is `crate = path`"));
            }
            library = setting.value()?.parse()?;
            Ok(())
        })?;
    }
    Ok(library)
}

fn attributes<'a>(input: &'a DeriveInput, name: &'a str) -> impl Iterator<Item = &'a Attribute> {
    input
        .attrs
        .iter()
        .filter(move |attribute| attribute.path().is_ident(name))
}

fn check_representation(input: &DeriveInput) -> Result<()> {
    let mut fixed = false;
    for attribute in attributes(input, "repr") {
        attribute.parse_nested_meta(|hint| {
            if hint.path.is_ident("packed") {
                return Err(hint.error("a `Plain` struct cannot be packed: links must be aligned"));
            }
            fixed |= hint.path.is_ident("C") || hint.path.is_ident("transparent");
            if hint.input.peek(syn::token::Paren) {
                hint.input.parse::<proc_macro2::Group>()?;
            }
            Ok(())
        })?;
    }
    let reason = "add `#[repr(C)]`, so that every build lays this struct out the same way";
    fixed
        .then_some(())
        .ok_or_else(|| Error::new_spanned(&input.ident, reason))
}
